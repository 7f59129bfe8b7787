# Prometheus's rules for rowhome. They assume no job name and no target label: the region's name comes from rowhome_info.
groups:
  - name: rowhome-availability
    rules:
      - alert: RowhomeDown
        # A target that is down exports nothing, so its past says that it is a sidecar.
        expr: |
          max by (job, instance, region) (last_over_time(rowhome_info[1d]))
            and on (job, instance) up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The sidecar of {{ $labels.region }} does not answer.
          runbook_url: docs/alerts.md#rowhomedown

      - alert: RowhomeAlarm
        expr: |
          max by (job, instance, region) (rowhome_info)
            and on (job, instance) rowhome_alarm == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: An alarm has stopped {{ $labels.region }}.
          runbook_url: docs/alerts.md#rowhomealarm

      - alert: RowhomeNotReady
        # A copy that moves is no fault, and an alarm has its own alert.
        expr: |
          max by (job, instance, region) (rowhome_info)
            and on (job, instance) rowhome_ready == 0
            unless on (job, instance) rowhome_alarm == 1
            unless on (job, instance) rate(rowhome_copied_bytes_total[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Region {{ $labels.region }} is not ready.
          runbook_url: docs/alerts.md#rowhomenotready

      - alert: RowhomeNoLeader
        expr: |
          max by (job, instance, region) (rowhome_info)
            and on (job, instance) rowhome_has_leader == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Region {{ $labels.region }} knows no leader for some color.
          runbook_url: docs/alerts.md#rowhomenoleader

      - alert: RowhomePeerDown
        expr: |
          (max by (job, instance, peer) (rowhome_peer_up) == 0)
            * on (job, instance) group_left (region) max by (job, instance, region) (rowhome_info)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Region {{ $labels.region }} does not hear {{ $labels.peer }}.
          runbook_url: docs/alerts.md#rowhomepeerdown

      - alert: RowhomeFrequentElections
        # A restart changes a term about twice: the lead leaves, and comes home.
        expr: |
          max by (job, instance, region) (rowhome_info)
            and on (job, instance) changes(rowhome_term[15m]) > 6
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Region {{ $labels.region }} sees leaders change again and again.
          runbook_url: docs/alerts.md#rowhomefrequentelections

      - alert: RowhomeTransactionsAborted
        # The other causes are the application's own doing, as they would be on one server.
        expr: |
          (
            sum by (job, instance, cause) (rate(rowhome_failures_total{cause=~"unavailable|lost_lead|evicted"}[5m]))
              > 0.1
          ) * on (job, instance) group_left (region) max by (job, instance, region) (rowhome_info)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Region {{ $labels.region }} keeps aborting transactions as {{ $labels.cause }}.
          runbook_url: docs/alerts.md#rowhometransactionsaborted

  - name: rowhome-integrity
    rules:
      - alert: RowhomeRegionsDiffer
        # A comparison has looked twice already, so there is no wait.
        expr: |
          max by (job, instance, region) (rowhome_info)
            and on (job, instance) rowhome_verify_differences > 0
        labels: {severity: critical}
        annotations:
          summary: The last comparison that {{ $labels.region }} took part in found differences.
          runbook_url: docs/alerts.md#rowhomeregionsdiffer

      - alert: RowhomeNotCompared
        # The interval lies between comparisons, so each may take twice as long as that.
        expr: |
          max by (job, instance, region) (rowhome_info)
            and on (job, instance) rowhome_verify_age_seconds > 3 * (rowhome_verify_interval_seconds > 0)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Region {{ $labels.region }} has seen no comparison finish for three intervals.
          runbook_url: docs/alerts.md#rowhomenotcompared

  - name: rowhome-capacity
    rules:
      - alert: RowhomeApplyLag
        expr: |
          (max by (job, instance) (rowhome_apply_lag_seconds) > 5)
            * on (job, instance) group_left (region) max by (job, instance, region) (rowhome_info{engine!="witness"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The database of {{ $labels.region }} is {{ $value | humanizeDuration }} behind its log.
          runbook_url: docs/alerts.md#rowhomeapplylag

      - alert: RowhomeLogGrowing
        expr: |
          (sum by (job, instance) (rowhome_log_bytes) > on (job, instance) 2 * rowhome_log_retention_bytes)
            * on (job, instance) group_left (region) max by (job, instance, region) (rowhome_info)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The log of {{ $labels.region }} is {{ $value | humanize1024 }}B, over twice its retention.
          runbook_url: docs/alerts.md#rowhomeloggrowing

      - alert: RowhomeConnectionsNearLimit
        expr: |
          max by (job, instance, region) (rowhome_info)
            and on (job, instance) rowhome_connections > 0.9 * rowhome_max_connections
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Region {{ $labels.region }} uses over 90% of max_connections.
          runbook_url: docs/alerts.md#rowhomeconnectionsnearlimit

      - alert: RowhomeConnectionsRefused
        # The wait is longer than the window, so that one burst does not fire it.
        expr: |
          max by (job, instance, region) (rowhome_info)
            and on (job, instance) rate(rowhome_refused_connections_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Region {{ $labels.region }} keeps turning clients away.
          runbook_url: docs/alerts.md#rowhomeconnectionsrefused

      - alert: RowhomeSlowCommits
        expr: |
          (histogram_quantile(0.9, sum by (job, instance, le) (rate(rowhome_commit_seconds_bucket[5m]))) > 1)
            * on (job, instance) group_left (region) max by (job, instance, region) (rowhome_info)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of the commits of {{ $labels.region }} take more than 1 s.
          runbook_url: docs/alerts.md#rowhomeslowcommits

      - alert: RowhomeFewCommitsAtHome
        # Below one commit a second, the share is noise.
        expr: |
          (
            sum by (job, instance) (rate(rowhome_commits_total{path="home"}[10m]))
              / (sum by (job, instance) (rate(rowhome_commits_total[10m])) > 1)
              < 0.5
          ) * on (job, instance) group_left (region) max by (job, instance, region) (rowhome_info)
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Only {{ $value | humanizePercentage }} of the commits of {{ $labels.region }} take one round trip.
          runbook_url: docs/alerts.md#rowhomefewcommitsathome
