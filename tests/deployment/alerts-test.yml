rule_files: [../../deploy/alerts.yml]
tests:
  - name: one replica down is a warning, and all down is critical
    interval: 1m
    input_series:
      - { series: 'up{job="larsm",instance="a"}', values: 1x9 0x9 }
      - { series: 'up{job="larsm",instance="b"}', values: 0x19 }
      - { series: 'larsm_ready{job="larsm",instance="a"}', values: 1x9 stale }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="LarsmReplicaDown"}', value: 1 }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="LarsmReplicaDown"}', value: 2 }
          - { labels: '{alertname="LarsmClusterDown"}', value: 1 }

  - name: each symptom fires for the replica that has it, and not for the healthy one
    interval: 1m
    input_series:
      - { series: 'larsm_ready{instance="ill"}', values: 0x20 }
      - { series: 'larsm_ready{instance="well"}', values: 1x20 }
      - { series: 'larsm_peer_up{instance="ill",peer="2"}', values: 0x20 }
      - { series: 'larsm_peer_up{instance="ill",peer="3"}', values: 1x20 }
      - { series: 'larsm_peer_lag_sequences{instance="ill",peer="2"}', values: 20000x20 }
      - { series: 'larsm_peer_lag_sequences{instance="ill",peer="3"}', values: 20000x20 }
      - { series: 'larsm_requests_timed_out_total{instance="ill",shard="0"}', values: 0+5x20 }
      - { series: 'larsm_requests_unavailable_total{instance="ill",shard="0"}', values: 0x20 }
      - { series: 'larsm_request_duration_seconds_count{instance="ill"}', values: 0+100x20 }
      - { series: 'larsm_fsync_duration_seconds_bucket{instance="ill",le="0.262144"}', values: 0+9x20 }
      - { series: 'larsm_fsync_duration_seconds_bucket{instance="ill",le="+Inf"}', values: 0+9x20 }
      - { series: 'larsm_data_bytes{instance="ill"}', values: 95x20 }
      - { series: 'larsm_max_memory_bytes{instance="ill"}', values: 100x20 }
      - { series: 'larsm_disk_room_bytes{instance="ill"}', values: 20x20 }
      - { series: 'larsm_disk_room_bytes{instance="well"}', values: 30x20 }
      - { series: 'larsm_data_bytes{instance="well"}', values: 95x20 }
      - { series: 'larsm_max_memory_bytes{instance="well"}', values: 0x20 }
      - { series: 'larsm_connections_rejected_total{instance="ill"}', values: 0+1x20 }
      - { series: 'larsm_connections_rejected_total{instance="well"}', values: 7x20 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{instance="ill"}', value: 8 }

  - name: every alert fires for targets with labels of their own, and keeps them
    interval: 1m
    input_series:
      - { series: 'larsm_ready{env="prod",instance="ill"}', values: 0x20 }
      - { series: 'larsm_peer_up{env="prod",instance="ill",peer="2"}', values: 0x20 }
      - { series: 'larsm_peer_up{env="prod",instance="ill",peer="3"}', values: 1x20 }
      - { series: 'larsm_peer_lag_sequences{env="prod",instance="ill",peer="2"}', values: 20000x20 }
      - { series: 'larsm_peer_lag_sequences{env="prod",instance="ill",peer="3"}', values: 20000x20 }
      - { series: 'larsm_requests_timed_out_total{env="prod",instance="ill",shard="0"}', values: 0+5x20 }
      - { series: 'larsm_requests_unavailable_total{env="prod",instance="ill",shard="0"}', values: 0x20 }
      - { series: 'larsm_request_duration_seconds_count{env="prod",instance="ill"}', values: 0+100x20 }
      - { series: 'larsm_fsync_duration_seconds_bucket{env="prod",instance="ill",le="0.262144"}', values: 0+9x20 }
      - { series: 'larsm_fsync_duration_seconds_bucket{env="prod",instance="ill",le="+Inf"}', values: 0+9x20 }
      - { series: 'larsm_data_bytes{env="prod",instance="ill"}', values: 95x20 }
      - { series: 'larsm_disk_room_bytes{env="prod",instance="ill"}', values: 0x20 }
      - { series: 'larsm_max_memory_bytes{env="prod",instance="ill"}', values: 100x20 }
      - { series: 'larsm_connections_rejected_total{env="prod",instance="ill"}', values: 0+1x20 }
      - { series: 'larsm_divergences_total{env="prod",instance="ill",shard="0"}', values: 0x9 1x10 }
      - { series: 'larsm_peer_digest_differs{env="prod",instance="ill",peer="3"}', values: 1x20 }
      - { series: 'up{job="larsm",env="prod",instance="gone"}', values: 0x20 }
    promql_expr_test:
      - expr: count by (env) (count by (env, alertname) (ALERTS{alertstate="firing"}))
        eval_time: 20m
        exp_samples:
          - { labels: '{env="prod"}', value: 12 }

  - name: a difference that is mended blames its replica for an hour, and one that lasts names both
    interval: 1m
    input_series:
      - { series: 'larsm_divergences_total{instance="mended",shard="0"}', values: 0x80 }
      - { series: 'larsm_divergences_total{instance="mended",shard="1"}', values: 0x4 1x75 }
      - { series: 'larsm_divergences_total{instance="well",shard="0"}', values: 0x80 }
      - { series: 'larsm_peer_digest_differs{instance="well",peer="3"}', values: 0x4 1 0x74 }
      - { series: 'larsm_peer_digest_differs{instance="torn",peer="1"}', values: 0x80 }
      - { series: 'larsm_peer_digest_differs{instance="torn",peer="2"}', values: 0x69 1x10 }
    promql_expr_test:
      - expr: count by (alertname, instance, peer) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="LarsmReplicaDiverged",instance="mended"}', value: 1 }
      - expr: count by (alertname, instance, peer) (ALERTS{alertstate="firing"})
        eval_time: 75m
        exp_samples:
          - { labels: '{alertname="LarsmDigestsDiffer",instance="torn",peer="2"}', value: 1 }

  - name: failures add up over shards, also where a target's own label is named shard
    interval: 1m
    input_series:
      - { series: 'larsm_requests_timed_out_total{shard="eu",exported_shard="0"}', values: 0+6x20 }
      - { series: 'larsm_requests_timed_out_total{shard="eu",exported_shard="1"}', values: 0x20 }
      - { series: 'larsm_requests_unavailable_total{shard="eu",exported_shard="0"}', values: 0x20 }
      - { series: 'larsm_requests_unavailable_total{shard="eu",exported_shard="1"}', values: 0+6x20 }
      - { series: 'larsm_request_duration_seconds_count{shard="eu"}', values: 0+1000x20 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="LarsmRequestsFailing"}', value: 1 }

  - name: a zone that is down is not a cluster that is down
    interval: 1m
    input_series:
      - { series: 'up{job="larsm",zone="a",instance="a"}', values: 0x9 }
      - { series: 'up{job="larsm",zone="b",instance="b"}', values: 1x9 }
      - { series: 'larsm_ready{job="larsm",zone="b",instance="b"}', values: 1x9 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="LarsmReplicaDown"}', value: 1 }
