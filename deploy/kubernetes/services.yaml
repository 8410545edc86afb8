# Gives each pod its name.
apiVersion: v1
kind: Service
metadata:
  name: larsm-peers
spec:
  clusterIP: None
  # A replica is ready only once it has found its peers, so their names must come first.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: larsm
  ports:
    - { name: peer, port: 7101, targetPort: peer }
    - { name: metrics, port: 7201, targetPort: metrics }
---
# One address for plain clients, which leads to any replica that is ready.
apiVersion: v1
kind: Service
metadata:
  name: larsm
spec:
  selector:
    app.kubernetes.io/name: larsm
  ports:
    - { name: client, port: 6379, targetPort: client }
