# kubectl apply -k k8s. The Secret em-token must exist: see docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - workers.yaml
  - coordinator.yaml
  - network.yaml
components:
  - common
patches:
  - path: servers.yaml
    target:
      kind: Deployment
