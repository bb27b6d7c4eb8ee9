# A server whose jobs run on Dask workers. Build the image with --build-arg EXTRAS=[cluster], push it
# to your registry, and name it below. Choose a storage class that many nodes can mount. Then:
#     kubectl create secret generic krylane \
#         --from-file=server.pem --from-file=server.key --from-file=tokens
#     kubectl apply -f deploy/kubernetes-dask.yaml
#     kubectl scale deployment krylane-worker --replicas 20
apiVersion: v1
kind: Service
metadata:
  name: krylane
spec:
  selector:
    app.kubernetes.io/name: krylane
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}
    - {name: metrics, port: 9464, targetPort: metrics}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: krylane
spec:
  # There is one front, with the job table on its own volume. Scale the workers instead.
  replicas: 1
  serviceName: krylane
  selector:
    matchLabels:
      app.kubernetes.io/name: krylane
  template:
    metadata:
      labels:
        app.kubernetes.io/name: krylane
        app.kubernetes.io/part-of: krylane
    spec:
      automountServiceAccountToken: false
      # Longer than --drain-timeout and --stop-timeout together.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: krylane
          image: krylane-cluster:latest
          imagePullPolicy: IfNotPresent
          args:
            - --tls-certificate=/etc/krylane/server.pem
            - --tls-key=/etc/krylane/server.key
            - --token-file=/etc/krylane/tokens
            # Kubernetes' gRPC probes do not speak TLS. This port answers nothing else.
            - --health-listen=0.0.0.0:50052
            - --metrics-listen=0.0.0.0:9464
            - --shared-dir=/shared/krylane
            - --scheduler=tcp://krylane-scheduler:8786
            - --max-disk=450GiB
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: health, containerPort: 50052}
            - {name: metrics, containerPort: 9464}
          startupProbe:
            grpc: {port: 50052}
            periodSeconds: 5
            failureThreshold: 120
          readinessProbe:
            grpc: {port: 50052}
            timeoutSeconds: 5
          livenessProbe:
            grpc: {port: 50052}
            timeoutSeconds: 10
            failureThreshold: 6
          # The server reads both limits, for its threads and for its defaults of memory. On cgroup
          # v2, running out of memory kills the whole container, so it ends a solve at 90% instead.
          resources:
            requests: {cpu: "4", memory: 16Gi}
            limits: {cpu: "4", memory: 16Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/krylane}
            - {name: shared, mountPath: /shared}
            - {name: secrets, mountPath: /etc/krylane, readOnly: true}
      volumes:
        - name: shared
          persistentVolumeClaim: {claimName: krylane-shared}
        - name: secrets
          secret: {secretName: krylane, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: krylane-shared
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 500Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: krylane-scheduler
spec:
  selector:
    app.kubernetes.io/name: krylane-scheduler
  ports:
    - {name: dask, port: 8786}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: krylane-scheduler
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: krylane-scheduler
  template:
    metadata:
      labels:
        app.kubernetes.io/name: krylane-scheduler
        app.kubernetes.io/part-of: krylane
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: krylane-scheduler
          image: krylane-cluster:latest
          imagePullPolicy: IfNotPresent
          command: [dask, scheduler, --port=8786, --no-dashboard]
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          env:
            # A job on a node that has vanished waits this long for its next attempt.
            - {name: DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL, value: 2 minutes}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: krylane-worker
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: krylane-worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: krylane-worker
        app.kubernetes.io/part-of: krylane
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: krylane-worker
          image: krylane-cluster:latest
          imagePullPolicy: IfNotPresent
          command: [dask, worker, "tcp://krylane-scheduler:8786", --nworkers=1, --no-dashboard]
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          # Dask reads both limits, for the worker's threads and its memory.
          resources:
            requests: {cpu: "8", memory: 32Gi}
            limits: {cpu: "8", memory: 32Gi}
          volumeMounts:
            - {name: shared, mountPath: /shared}
      volumes:
        - name: shared
          persistentVolumeClaim: {claimName: krylane-shared}
---
# Whoever reaches the scheduler or a worker can run code there. This keeps all other pods away,
# provided that the cluster's network plugin enforces such policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: krylane-dask
spec:
  podSelector:
    matchExpressions:
      - {key: app.kubernetes.io/name, operator: In, values: [krylane-scheduler, krylane-worker]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/part-of: krylane
