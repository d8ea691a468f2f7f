apiVersion: apps/v1
kind: Deployment
metadata:
  name: any # the patch's target decides the kind and the name
spec:
  template:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: main
          image: multinode-em
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          env:
            - name: EM_TOKEN
              valueFrom:
                secretKeyRef:
                  name: em-token
                  key: token
            # The root is read-only. The volume also outlives a restart of the container.
            - name: NUMBA_CACHE_DIR
              value: /tmp/kernels
            - name: HOME
              value: /tmp
          volumeMounts:
            - name: scratch
              mountPath: /tmp
      volumes:
        - name: scratch
          emptyDir:
            sizeLimit: 1Gi
