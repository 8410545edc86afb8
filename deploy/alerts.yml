# Prometheus alert rules. They expect one scrape job for each cluster, named larsm or larsm-*.
# Targets may carry any other labels, and the alerts keep them.
groups:
  - name: larsm
    rules:
      - alert: LarsmClusterDown
        expr: count without (instance) (up{job=~"larsm.*"}) unless on (job) (larsm_ready == 1)
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: No replica of {{ $labels.job }} can serve.
          description: Run `larsm status`, and bring back a majority.

      - alert: LarsmReplicaDown
        expr: up{job=~"larsm.*"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          description: The cluster has one failure less to spare. Restart or replace the replica.

      - alert: LarsmReplicaNotReady
        expr: larsm_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs but cannot serve."
          description: Its /readyz says why.

      - alert: LarsmPeerUnreachable
        expr: larsm_peer_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not hear replica {{ $labels.peer }} vote."
          description: If both run, look for "no link" in their logs, and check the peer port.

      - alert: LarsmPeerLagging
        expr: larsm_peer_lag_sequences > 10000 and larsm_peer_up == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Replica {{ $labels.peer }} stays far behind {{ $labels.instance }}.
          description: Its disk, CPU or network is slower than the others'.

      - alert: LarsmRequestsFailing
        expr: >-
          sum without (shard, exported_shard) (
            rate(larsm_requests_timed_out_total[5m]) + rate(larsm_requests_unavailable_total[5m])
          ) / sum without (shard) (rate(larsm_request_duration_seconds_count[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over 1% of requests to {{ $labels.instance }} get TIMEOUT or CLUSTERDOWN.
          description: A majority is overloaded, or out of its reach.

      - alert: LarsmReplicaDiverged
        expr: sum without (shard, exported_shard) (increase(larsm_divergences_total[1h])) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} got other results than a majority, and dropped its data for theirs."
          description: Its clients may have had wrong replies. Keep its log, test its memory, and report it.

      - alert: LarsmDigestsDiffer
        expr: larsm_peer_digest_differs == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} and replica {{ $labels.peer }} hold different data."
          description: No majority has settled it. Bring back any replica that is down, or else restore from one that you trust.

      - alert: LarsmSlowDisk
        expr: histogram_quantile(0.99, rate(larsm_fsync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The slowest 1% of syncs on {{ $labels.instance }} take over 100 ms.
          description: Writes wait for a majority's disks.

      - alert: LarsmMemoryNearLimit
        expr: larsm_data_bytes / (larsm_max_memory_bytes > 0) > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has used over 90% of max_memory."
          description: At the limit, new data gets OOM. Delete keys or raise the limit.

      - alert: LarsmDiskNearlyFull
        expr: min_over_time(larsm_disk_room_bytes[5m]) < 0.25 * larsm_data_bytes + 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has little or no disk left for new data."
          description: Without any, new data gets OOM. Delete keys or enlarge the disk.

      - alert: LarsmClientsRejected
        expr: increase(larsm_connections_rejected_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is turning clients away."
          description: Raise max_clients and the open-file limit, or find who leaks connections.
