# A cluster for Dask's Kubernetes operator:  kubectl apply -f deploy/kubernetes.yaml
#
# It needs the image of deploy/Dockerfile in your registry, a volume claim `ivsurv-analysis` that holds the
# cohort, and the certificates of make-certificates.sh:
#
#     kubectl create secret generic ivsurv-tls --from-file=tls/
#
# Then run ivsurv in a pod with the same image and mounts, with `scheduler = "tls://ivsurv-scheduler:8786"`.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: ivsurv
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: &image ivsurv:latest
          args: [dask, scheduler, --host, "$(POD_IP)", --protocol, tls,
                 --no-dashboard, --dashboard-address, "127.0.0.1:0",
                 --tls-ca-file, /tls/ca.pem, --tls-cert, /tls/cert.pem, --tls-key, /tls/key.pem]
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            # Even with no dashboard, Dask would serve workers' logs and tasks' errors with no TLS or password.
            - {name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES, value: "[]"}
          ports:
            - {name: tcp-comm, containerPort: 8786}
          volumeMounts:
            - &tls-mount {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - &tls-volume {name: tls, secret: {secretName: ivsurv-tls}}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: ivsurv
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
  worker:
    replicas: 8
    spec:
      containers:
        - name: worker
          image: *image
          args: [dask, worker, "tls://ivsurv-scheduler:8786", --name, "$(DASK_WORKER_NAME)", --nthreads, "1",
                 --memory-limit, 6GB, --no-dashboard, --local-directory, /tmp,
                 --tls-ca-file, /tls/ca.pem, --tls-cert, /tls/cert.pem, --tls-key, /tls/key.pem]
          env:
            - {name: DASK_DISTRIBUTED__WORKER__HTTP__ROUTES, value: "[]"}
          resources:
            limits: {cpu: "1", memory: 7G}
          volumeMounts:
            - *tls-mount
            # The workers write `scores` themselves.
            - {name: analysis, mountPath: /analysis}
      volumes:
        - *tls-volume
        - {name: analysis, persistentVolumeClaim: {claimName: ivsurv-analysis}}
