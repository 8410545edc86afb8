apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: larsm
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: larsm
