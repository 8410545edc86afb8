apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: larsm
spec:
  # As many as larsm.toml lists. Changing this alone changes no membership.
  replicas: 3
  serviceName: larsm-peers
  # In order, the second pod would wait for the first, which is never ready alone.
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels:
      app.kubernetes.io/name: larsm
  template:
    metadata:
      labels:
        app.kubernetes.io/name: larsm
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          nodeTaintsPolicy: Honor
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: larsm
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: larsm
      containers:
        - name: larsm
          image: larsm
          args: [serve]
          env:
            - { name: LARSM_CONFIG, value: /etc/larsm/larsm.toml }
          ports:
            - { name: client, containerPort: 7001 }
            - { name: peer, containerPort: 7101 }
            - { name: metrics, containerPort: 7201 }
          # /healthz answers while the data loads, so this waits only for a slow name lookup.
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            failureThreshold: 60
          # Never /readyz: restarting a replica brings back no majority.
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 2
            failureThreshold: 2
          resources:
            requests: { cpu: 500m, memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/larsm, readOnly: true }
            - { name: secrets, mountPath: /etc/larsm-secrets, readOnly: true }
            - { name: data, mountPath: /var/lib/larsm }
      volumes:
        - name: config
          configMap: { name: larsm }
        - name: secrets
          secret:
            secretName: larsm
            # 0440
            defaultMode: 288
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 8Gi }
