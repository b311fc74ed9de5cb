# For `promtool test rules`: each alert is quiet at the start, and fires on its own trouble.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="matchpoint",instance="a"}', values: 1 0x20}
    alert_rule_test:
      - {alertname: MatchpointNodeDown, eval_time: 0m}
      - alertname: MatchpointNodeDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, job: matchpoint, severity: warning}
            exp_annotations: {summary: "Prometheus cannot reach a."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_has_master{instance="a"}', values: 1 0x20}
    alert_rule_test:
      - {alertname: MatchpointNoMaster, eval_time: 0m}
      - alertname: MatchpointNoMaster
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "a is not in touch with a quorum, and takes no writes."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_master_changes_total{instance="a"}', values: 1+1x20}
    alert_rule_test:
      - {alertname: MatchpointFrequentElections, eval_time: 0m}
      - alertname: MatchpointFrequentElections
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "The master of a keeps changing. Look at `matchpoint events`, and at --heartbeat-interval."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_replica_up{instance="a",replica="n2"}', values: 1 0x20}
    alert_rule_test:
      - {alertname: MatchpointReplicaAway, eval_time: 0m}
      - alertname: MatchpointReplicaAway
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, replica: n2, severity: warning}
            exp_annotations: {summary: "n2 does not answer its master, so the group is closer to losing its quorum."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_replica_lag_entries{instance="a",replica="n2"}', values: 0 20000x20}
    alert_rule_test:
      - {alertname: MatchpointReplicaLags, eval_time: 0m}
      - alertname: MatchpointReplicaLags
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, replica: n2, severity: warning}
            exp_annotations: {summary: "n2 stays far behind its master."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_alarms{instance="a"}', values: 0 1x20}
    alert_rule_test:
      - {alertname: MatchpointAlarm, eval_time: 0m}
      - alertname: MatchpointAlarm
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "a has an alarm, such as a full disk or damage. `matchpoint status` says which, and what to do."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_alarms_raised_total{instance="a",kind="damage"}', values: 0 1x20}
      - {series: 'matchpoint_alarm_active{instance="a",kind="damage"}', values: 0 1x5 0x14}
    alert_rule_test:
      - {alertname: MatchpointAlarmWasRaised, eval_time: 3m}
      - alertname: MatchpointAlarmWasRaised
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, kind: damage, severity: warning}
            exp_annotations: {summary: "a had a damage alarm, which has ended. See `matchpoint events --topic alarm`."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_events_total{instance="a",topic="damage"}', values: 0 1x20}
    alert_rule_test:
      - {alertname: MatchpointDataReplaced, eval_time: 0m}
      - alertname: MatchpointDataReplaced
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, topic: damage, severity: warning}
            exp_annotations: {summary: "a has journaled a damage event. Check its disk."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_disk_wait_seconds{instance="a"}', values: 0+60x20}
    alert_rule_test:
      - {alertname: MatchpointDiskHangs, eval_time: 0m}
      - alertname: MatchpointDiskHangs
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "The disk of a does not answer."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_fsync_duration_seconds_bucket{instance="a",le="0.4096"}', values: 0+60x20}
      - {series: 'matchpoint_fsync_duration_seconds_bucket{instance="a",le="+Inf"}', values: 0+60x20}
    alert_rule_test:
      - {alertname: MatchpointSlowFsync, eval_time: 0m}
      - alertname: MatchpointSlowFsync
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Syncs on a take longer than the default heartbeat interval."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_request_duration_seconds_bucket{instance="a",kind="write",le="3.2768"}', values: 0+60x20}
      - {series: 'matchpoint_request_duration_seconds_bucket{instance="a",kind="write",le="+Inf"}', values: 0+60x20}
    alert_rule_test:
      - {alertname: MatchpointSlowWrites, eval_time: 0m}
      - alertname: MatchpointSlowWrites
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, kind: write, severity: warning}
            exp_annotations: {summary: "Writes through a take over a second."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_writable_bytes{instance="a"}', values: 500 5x20}
      - {series: 'matchpoint_capacity_bytes{instance="a"}', values: 1000x21}
    alert_rule_test:
      - {alertname: MatchpointDiskNearlyFull, eval_time: 0m}
      - alertname: MatchpointDiskNearlyFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "a will soon refuse puts. Delete keys, or give it more space."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_cleaner_backlog_bytes{instance="a"}', values: 0 300x20}
      - {series: 'matchpoint_capacity_bytes{instance="a"}', values: 1000x21}
    alert_rule_test:
      - {alertname: MatchpointCleanerBehind, eval_time: 0m}
      - alertname: MatchpointCleanerBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "The cleaner of a does not keep up."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_overload_refusals_total{instance="a"}', values: 0+5x20}
    alert_rule_test:
      - {alertname: MatchpointOverloaded, eval_time: 0m}
      - alertname: MatchpointOverloaded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "a keeps turning requests away."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_certificate_expiry_timestamp_seconds{instance="a",port="peer"}', values: 1209900x21}
    alert_rule_test:
      - {alertname: MatchpointCertificateExpires, eval_time: 0m}
      - alertname: MatchpointCertificateExpires
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, port: peer, severity: warning}
            exp_annotations: {summary: "The certificate of the peer port of a has less than 14 days left."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_authentication_enabled{instance="a"}', values: 1 0x20}
    alert_rule_test:
      - {alertname: MatchpointAuthenticationOff, eval_time: 0m}
      - alertname: MatchpointAuthenticationOff
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: info}
            exp_annotations: {summary: "Nobody has to log in to a."}
  - interval: 1m
    input_series:
      - {series: 'matchpoint_failed_logins_total{instance="a"}', values: 0+10x20}
    alert_rule_test:
      - {alertname: MatchpointPasswordGuessing, eval_time: 0m}
      - alertname: MatchpointPasswordGuessing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Many log-ins to a fail. Its log says from where."}
