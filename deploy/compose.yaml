# A Prefect server, a Dask scheduler, two workers and a recurring analysis on one machine.
#
#     ANALYSIS_FOLDER=/srv/trial PREFECT_LOGIN=user:password docker compose -f deploy/compose.yaml up --build
#
# The folder holds the cohort and an analysis.toml with `cron` and `scheduler = "tcp://scheduler:8786"`,
# and user 1000 must be able to write in it. The Prefect UI is at http://127.0.0.1:4200.
name: ivsurv

x-ivsurv: &ivsurv
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  restart: unless-stopped

services:
  prefect:
    <<: *ivsurv
    command: prefect server start --host 0.0.0.0
    environment:
      # Otherwise any user of this machine could start a run, with options of their own.
      PREFECT_SERVER_API_AUTH_STRING: ${PREFECT_LOGIN:?give a user and a password, as user:password}
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
      # In memory, which is the default, a restart in mid-run would leave the run's slot held for ever.
      PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE: prefect.server.concurrency.lease_storage.filesystem
    ports:
      - 127.0.0.1:4200:4200
    volumes:
      - prefect:/home/ivsurv/.prefect
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 10s
      start_period: 60s

  # The cluster has no published port and no route out: only `analysis` can reach it.
  scheduler:
    <<: *ivsurv
    command: dask scheduler --host scheduler --no-dashboard
    networks: [cluster]

  worker:
    <<: *ivsurv
    command: dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit 6GB --no-dashboard --local-directory /tmp
    deploy:
      replicas: 2
    networks: [cluster]
    volumes:
      - ${ANALYSIS_FOLDER:?name the folder with analysis.toml}:/analysis
    depends_on: [scheduler]

  analysis:
    <<: *ivsurv
    command: ivsurv serve /analysis/analysis.toml
    environment:
      PREFECT_API_URL: http://prefect:4200/api
      PREFECT_API_AUTH_STRING: ${PREFECT_LOGIN}
    networks: [default, cluster]
    volumes:
      - ${ANALYSIS_FOLDER:?name the folder with analysis.toml}:/analysis
    depends_on:
      prefect:
        condition: service_healthy
      worker:
        condition: service_started

networks:
  cluster:
    internal: true

volumes:
  prefect:
