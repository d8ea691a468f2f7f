# What the servers and the example Job have in common.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
images:
  - name: multinode-em
    newName: multinode-em # where you pushed the image
    newTag: 0.1.0
labels:
  - pairs:
      app.kubernetes.io/name: multinode-em
    includeTemplates: true
patches:
  - path: pod.yaml
    target:
      kind: Deployment|Job
