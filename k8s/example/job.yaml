apiVersion: batch/v1
kind: Job
metadata:
  name: em-example
spec:
  backoffLimit: 4
  ttlSecondsAfterFinished: 86400
  # With such a policy a pod is replaced only once it has ended, so two never share the results.
  podFailurePolicy:
    rules:
      # An eviction is no fault of the fit's.
      - action: Ignore
        onPodConditions:
          - type: DisruptionTarget
            status: "True"
      # No valid fit, or bad input: another try would end in the same way.
      - action: FailJob
        onExitCodes:
          operator: In
          values: [1, 2]
  template:
    metadata:
      labels:
        app.kubernetes.io/component: fit
        multinode-em/calls-workers: "true"
    spec:
      restartPolicy: Never
      containers:
        - name: main
          command: [em-coordinator, fit]
          args:
            - --example=faithful
            - --workers=em-workers
            - --wait=600
            - --out=/results/faithful
            - --resume # a second pod goes on from the checkpoint of the first
            - --log-format=json
          env:
            - name: TMPDIR # data that outgrows the memory is copied here
              value: /rows
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 1Gi}
          volumeMounts:
            - name: results
              mountPath: /results
            - name: rows
              mountPath: /rows
      volumes:
        - name: results
          persistentVolumeClaim:
            claimName: em-results
        # No emptyDir: the program cannot see the limit of one, and the pod is evicted past it.
        - name: rows
          ephemeral:
            volumeClaimTemplate:
              spec:
                accessModes: [ReadWriteOnce]
                resources:
                  requests:
                    storage: 50Gi
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: em-results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
