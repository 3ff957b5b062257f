# One image for the command, the Prefect server, the Dask scheduler and the workers, so that their
# versions agree. From the repository's root:  docker build -f deploy/Dockerfile -t ivsurv .
FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY api api
COPY estimators estimators
COPY flows flows
COPY tasks tasks
RUN python -m venv /opt/ivsurv && /opt/ivsurv/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.12-slim
RUN useradd --create-home --uid 1000 ivsurv && install -d -o ivsurv /analysis /home/ivsurv/.prefect
COPY --from=build /opt/ivsurv /opt/ivsurv
# Even with no dashboard, Dask would serve workers' logs and tasks' errors with no TLS or password.
ENV DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES="[]" \
    DASK_DISTRIBUTED__WORKER__HTTP__ROUTES="[]"
ENV PATH=/opt/ivsurv/bin:$PATH \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/tmp/prefect-ui
USER ivsurv
WORKDIR /analysis
CMD ["ivsurv", "--help"]
