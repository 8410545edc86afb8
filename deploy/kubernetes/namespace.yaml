apiVersion: v1
kind: Namespace
metadata:
  name: larsm
  labels:
    pod-security.kubernetes.io/enforce: restricted
