# Alert rules for Prometheus. The first expects the job to be named matchpoint.
groups:
  - name: matchpoint
    rules:
      - alert: MatchpointNodeDown
        expr: up{job="matchpoint"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Prometheus cannot reach {{ $labels.instance }}."
      - alert: MatchpointNoMaster
        expr: matchpoint_has_master == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not in touch with a quorum, and takes no writes."
      - alert: MatchpointFrequentElections
        expr: increase(matchpoint_master_changes_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The master of {{ $labels.instance }} keeps changing. Look at `matchpoint events`, and at --heartbeat-interval."
      - alert: MatchpointReplicaAway
        expr: matchpoint_replica_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.replica }} does not answer its master, so the group is closer to losing its quorum."
      - alert: MatchpointReplicaLags
        expr: matchpoint_replica_lag_entries > 10000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.replica }} stays far behind its master."
      - alert: MatchpointAlarm
        expr: matchpoint_alarms > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has an alarm, such as a full disk or damage. `matchpoint status` says which, and what to do."
      - alert: MatchpointAlarmWasRaised
        expr: increase(matchpoint_alarms_raised_total[1h]) > 0 and matchpoint_alarm_active == 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} had a {{ $labels.kind }} alarm, which has ended. See `matchpoint events --topic alarm`."
      - alert: MatchpointDataReplaced
        expr: increase(matchpoint_events_total{topic=~"damage|mismatch|rejoin"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has journaled a {{ $labels.topic }} event. Check its disk."
      - alert: MatchpointDiskHangs
        expr: matchpoint_disk_wait_seconds > 5
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} does not answer."
      - alert: MatchpointSlowFsync
        expr: histogram_quantile(0.99, rate(matchpoint_fsync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Syncs on {{ $labels.instance }} take longer than the default heartbeat interval."
      - alert: MatchpointSlowWrites
        expr: histogram_quantile(0.99, rate(matchpoint_request_duration_seconds_bucket{kind="write"}[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Writes through {{ $labels.instance }} take over a second."
      - alert: MatchpointDiskNearlyFull
        expr: matchpoint_writable_bytes < 0.1 * matchpoint_capacity_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} will soon refuse puts. Delete keys, or give it more space."
      - alert: MatchpointCleanerBehind
        expr: matchpoint_cleaner_backlog_bytes > 0.25 * matchpoint_capacity_bytes
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The cleaner of {{ $labels.instance }} does not keep up."
      - alert: MatchpointOverloaded
        expr: rate(matchpoint_overload_refusals_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps turning requests away."
      - alert: MatchpointCertificateExpires
        expr: matchpoint_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of the {{ $labels.port }} port of {{ $labels.instance }} has less than 14 days left."
      - alert: MatchpointAuthenticationOff
        expr: matchpoint_authentication_enabled == 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Nobody has to log in to {{ $labels.instance }}."
      - alert: MatchpointPasswordGuessing
        expr: increase(matchpoint_failed_logins_total[10m]) > 50
        labels: {severity: warning}
        annotations:
          summary: "Many log-ins to {{ $labels.instance }} fail. Its log says from where."
