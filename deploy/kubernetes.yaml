# Push the image to your registry and name it below. Then:
#     kubectl create secret generic krylane \
#         --from-file=server.pem --from-file=server.key --from-file=tokens
#     kubectl apply -f deploy/kubernetes.yaml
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
  # Jobs live on one server's volume, so calls must not be spread over replicas.
  replicas: 1
  serviceName: krylane
  selector:
    matchLabels:
      app.kubernetes.io/name: krylane
  template:
    metadata:
      labels:
        app.kubernetes.io/name: krylane
    spec:
      automountServiceAccountToken: false
      # Longer than --drain-timeout and --stop-timeout together.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: krylane
          image: krylane:latest
          imagePullPolicy: IfNotPresent
          args:
            - --tls-certificate=/etc/krylane/server.pem
            - --tls-key=/etc/krylane/server.key
            - --token-file=/etc/krylane/tokens
            # Kubernetes' gRPC probes do not speak TLS. This port answers nothing else.
            - --health-listen=0.0.0.0:50052
            - --metrics-listen=0.0.0.0:9464
            - --max-disk=45GiB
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
            - {name: secrets, mountPath: /etc/krylane, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: krylane, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
