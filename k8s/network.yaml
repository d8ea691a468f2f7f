# Policies add up. The first closes both servers, and the others open what a fit needs.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: em-servers
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: multinode-em
    matchExpressions:
      - key: app.kubernetes.io/component
        operator: In
        values: [worker, coordinator]
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: 9100
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: em-workers
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: multinode-em
      app.kubernetes.io/component: worker
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              multinode-em/calls-workers: "true"
      ports:
        - port: 50051
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: em-coordinator
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: multinode-em
      app.kubernetes.io/component: coordinator
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              multinode-em/calls-coordinator: "true"
      ports:
        - port: 50050
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: multinode-em
              app.kubernetes.io/component: worker
      ports:
        - port: 50051
    # DNS, to anywhere: its pods and addresses differ among clusters.
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
