# Both servers are probed on a port of their own, because the kubelet cannot speak TLS.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any # the patch's target decides the name
spec:
  template:
    metadata:
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9100"
    spec:
      containers:
        - name: main
          ports:
            - name: health
              containerPort: 8081
            - name: metrics
              containerPort: 9100
          # Health is SERVING once the kernels are compiled. This allows ten minutes.
          startupProbe:
            grpc:
              port: 8081
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 300
          readinessProbe:
            grpc:
              port: 8081
            periodSeconds: 5
            timeoutSeconds: 5
          # Patient, because a busy container is throttled at its CPU limit.
          livenessProbe:
            grpc:
              port: 8081
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
