# For `bento migrate . k8s://NAMESPACE/NAME --option template=pod-template.yaml`. Every field is optional.
metadata:
  labels:
    team: agents
spec:
  nodeSelector:
    kubernetes.io/os: linux
  containers:
    # The workload. bento sets its command, and its image unless one is named here.
    - name: agent
      resources:
        requests: { cpu: 500m, memory: 1Gi }
        limits: { memory: 4Gi }
      # The sidecar runs in this container too, and takes its settings from these.
      env:
        - name: BENTO_MAX_WAIT
          value: "30"
