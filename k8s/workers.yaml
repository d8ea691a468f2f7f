apiVersion: apps/v1
kind: Deployment
metadata:
  name: em-workers
spec:
  # No replicas: the autoscaler owns the number, and a later apply would reset it.
  selector:
    matchLabels:
      app.kubernetes.io/name: multinode-em
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/component: worker
    spec:
      terminationGracePeriodSeconds: 35
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: multinode-em
              app.kubernetes.io/component: worker
      containers:
        - name: main
          command: [em-worker]
          args:
            - --port=50051
            - --health-port=8081
            - --metrics-port=9100
            - --drain-seconds=25
            - --log-format=json
          ports:
            - name: grpc
              containerPort: 50051
          # The CPU limit sets the number of threads, and the memory limit the cache of rows.
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {cpu: "2", memory: 2Gi}
---
# Headless: the name stands for every ready pod, and a coordinator calls each one itself.
apiVersion: v1
kind: Service
metadata:
  name: em-workers
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: multinode-em
    app.kubernetes.io/component: worker
  ports:
    - name: grpc
      port: 50051
      targetPort: grpc
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: em-workers
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: em-workers
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: 60
  behavior:
    # A new worker is costly: it compiles its kernels, and must be sent its rows.
    scaleDown:
      stabilizationWindowSeconds: 600
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: em-workers
spec:
  maxUnavailable: 25%
  selector:
    matchLabels:
      app.kubernetes.io/name: multinode-em
      app.kubernetes.io/component: worker
