apiVersion: apps/v1
kind: Deployment
metadata:
  name: em-coordinator
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: multinode-em
      app.kubernetes.io/component: coordinator
  template:
    metadata:
      labels:
        app.kubernetes.io/component: coordinator
        multinode-em/calls-workers: "true"
    spec:
      # A fit lives in this process, so it gets longer to finish than a worker's call.
      terminationGracePeriodSeconds: 610
      containers:
        - name: main
          command: [em-coordinator, serve]
          args:
            - --port=50050
            - --workers=em-workers
            - --wait=120
            - --max-fits=4
            - --max-upload-mib=512
            - --health-port=8081
            - --metrics-port=9100
            - --drain-seconds=600
            - --log-format=json
          ports:
            - name: grpc
              containerPort: 50050
          # Memory for twice the rows of --max-fits uploads, and for the program.
          resources:
            requests: {cpu: "1", memory: 5Gi}
            limits: {memory: 5Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: em-coordinator
spec:
  selector:
    app.kubernetes.io/name: multinode-em
    app.kubernetes.io/component: coordinator
  ports:
    - name: grpc
      port: 50050
      targetPort: grpc
