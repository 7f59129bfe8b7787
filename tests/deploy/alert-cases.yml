# For `promtool test rules`. In each case eu is at fault, and the other regions come close and must stay quiet.
rule_files: [../../helm/files/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a sidecar that is down, and not another program
    interval: 1m
    input_series:
      - {series: 'rowhome_info{job="db",instance="a",region="eu",engine="postgres"}', values: 1 1 stale}
      - {series: 'rowhome_info{job="db",instance="b",region="us",engine="postgres"}', values: 1x60}
      - {series: 'up{job="db",instance="a"}', values: 1 1 0x58}
      - {series: 'up{job="db",instance="b"}', values: 1x60}
      - {series: 'up{job="db",instance="other"}', values: 0x60}
    alert_rule_test:
      - {alertname: RowhomeDown, eval_time: 3m, exp_alerts: []}
      - alertname: RowhomeDown
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: critical}
            exp_annotations:
              summary: The sidecar of eu does not answer.
              runbook_url: docs/alerts.md#rowhomedown

  - name: an alarm, until it is mended
    interval: 1m
    input_series:
      - &eu {series: 'rowhome_info{job="db",instance="a",region="eu",engine="postgres"}', values: 1x60}
      - &us {series: 'rowhome_info{job="db",instance="b",region="us",engine="postgres"}', values: 1x60}
      - &ap {series: 'rowhome_info{job="db",instance="c",region="ap",engine="postgres"}', values: 1x60}
      - {series: 'rowhome_alarm{job="db",instance="a"}', values: 0 1x5 0x5}
      - {series: 'rowhome_alarm{job="db",instance="b"}', values: 0x10}
    alert_rule_test:
      - {alertname: RowhomeAlarm, eval_time: 1m, exp_alerts: []}
      - alertname: RowhomeAlarm
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: critical}
            exp_annotations:
              summary: An alarm has stopped eu.
              runbook_url: docs/alerts.md#rowhomealarm
      - {alertname: RowhomeAlarm, eval_time: 8m, exp_alerts: []}

  - name: not ready, and not for an alarm or a copy
    interval: 1m
    input_series:
      - *eu
      - *us
      - *ap
      - {series: 'rowhome_ready{job="db",instance="a"}', values: 1 0x20}
      - {series: 'rowhome_alarm{job="db",instance="a"}', values: 0x20}
      - {series: 'rowhome_copied_bytes_total{job="db",instance="a"}', values: 500x20}
      - {series: 'rowhome_ready{job="db",instance="b"}', values: 0x20}
      - {series: 'rowhome_alarm{job="db",instance="b"}', values: 1x20}
      - {series: 'rowhome_ready{job="db",instance="c"}', values: 0x20}
      - {series: 'rowhome_copied_bytes_total{job="db",instance="c"}', values: 0+500x20}
    alert_rule_test:
      - {alertname: RowhomeNotReady, eval_time: 5m, exp_alerts: []}
      - alertname: RowhomeNotReady
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: critical}
            exp_annotations:
              summary: Region eu is not ready.
              runbook_url: docs/alerts.md#rowhomenotready

  - name: one alert however many colors have no leader
    interval: 1m
    input_series:
      - *eu
      - *us
      - {series: 'rowhome_has_leader{job="db",instance="a",color="eu"}', values: 1 0x10}
      - {series: 'rowhome_has_leader{job="db",instance="a",color="us"}', values: 1 0x10}
      - {series: 'rowhome_has_leader{job="db",instance="a",color="ap"}', values: 1x10}
      - {series: 'rowhome_has_leader{job="db",instance="b",color="eu"}', values: 1 0 1x10}
    alert_rule_test:
      - {alertname: RowhomeNoLeader, eval_time: 1m, exp_alerts: []}
      - alertname: RowhomeNoLeader
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: critical}
            exp_annotations:
              summary: Region eu knows no leader for some color.
              runbook_url: docs/alerts.md#rowhomenoleader

  - name: a peer that stays away, and not one that restarts
    interval: 1m
    input_series:
      - *eu
      - *us
      - {series: 'rowhome_peer_up{job="db",instance="a",peer="ap"}', values: 1 0x10}
      - {series: 'rowhome_peer_up{job="db",instance="a",peer="us"}', values: 1x10}
      - {series: 'rowhome_peer_up{job="db",instance="b",peer="ap"}', values: 1x3 0 0 0 1x5}
    alert_rule_test:
      - {alertname: RowhomePeerDown, eval_time: 5m, exp_alerts: []}
      - alertname: RowhomePeerDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: warning, peer: ap}
            exp_annotations:
              summary: Region eu does not hear ap.
              runbook_url: docs/alerts.md#rowhomepeerdown

  - name: elections that go on, and not a log that catches up
    interval: 1m
    input_series:
      - *eu
      - *us
      - {series: 'rowhome_term{job="db",instance="a",color="us"}', values: 1+1x20}
      - {series: 'rowhome_term{job="db",instance="b",color="us"}', values: 1 1 300 301 302x20}
    alert_rule_test:
      - {alertname: RowhomeFrequentElections, eval_time: 10m, exp_alerts: []}
      - alertname: RowhomeFrequentElections
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: warning}
            exp_annotations:
              summary: Region eu sees leaders change again and again.
              runbook_url: docs/alerts.md#rowhomefrequentelections

  - name: the cluster's aborts, and not the application's or a few
    interval: 1m
    input_series:
      - *eu
      - *us
      - *ap
      - {series: 'rowhome_failures_total{job="db",instance="a",cause="evicted"}', values: 0+60x20}
      - {series: 'rowhome_failures_total{job="db",instance="b",cause="deadlock"}', values: 0+600x20}
      - {series: 'rowhome_failures_total{job="db",instance="c",cause="lost_lead"}', values: 0+3x20}
    alert_rule_test:
      - {alertname: RowhomeTransactionsAborted, eval_time: 9m, exp_alerts: []}
      - alertname: RowhomeTransactionsAborted
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: warning, cause: evicted}
            exp_annotations:
              summary: Region eu keeps aborting transactions as evicted.
              runbook_url: docs/alerts.md#rowhometransactionsaborted

  - name: a database that is behind, and not a witness
    interval: 1m
    input_series:
      - *eu
      - *us
      - {series: 'rowhome_info{job="db",instance="c",region="ap",engine="witness"}', values: 1x60}
      - {series: 'rowhome_apply_lag_seconds{job="db",instance="a"}', values: 0 90x10}
      - {series: 'rowhome_apply_lag_seconds{job="db",instance="b"}', values: 4x10}
      - {series: 'rowhome_apply_lag_seconds{job="db",instance="c"}', values: 900x10}
    alert_rule_test:
      - {alertname: RowhomeApplyLag, eval_time: 5m, exp_alerts: []}
      - alertname: RowhomeApplyLag
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: warning}
            exp_annotations:
              summary: The database of eu is 1m 30s behind its log.
              runbook_url: docs/alerts.md#rowhomeapplylag

  - name: all colors' logs together
    interval: 1m
    input_series:
      - *eu
      - *us
      - {series: 'rowhome_log_bytes{job="db",instance="a",color="eu"}', values: 1572864x20}
      - {series: 'rowhome_log_bytes{job="db",instance="a",color="us"}', values: 1572864x20}
      - {series: 'rowhome_log_retention_bytes{job="db",instance="a"}', values: 1048576x20}
      - {series: 'rowhome_log_bytes{job="db",instance="b",color="eu"}', values: 1572864x20}
      - {series: 'rowhome_log_retention_bytes{job="db",instance="b"}', values: 1048576x20}
    alert_rule_test:
      - {alertname: RowhomeLogGrowing, eval_time: 14m, exp_alerts: []}
      - alertname: RowhomeLogGrowing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: warning}
            exp_annotations:
              summary: The log of eu is 3MiB, over twice its retention.
              runbook_url: docs/alerts.md#rowhomeloggrowing

  - name: connections against each region's own limit
    interval: 1m
    input_series:
      - *eu
      - *us
      - {series: 'rowhome_connections{job="db",instance="a"}', values: 91x10}
      - {series: 'rowhome_max_connections{job="db",instance="a"}', values: 100x10}
      - {series: 'rowhome_connections{job="db",instance="b"}', values: 900x10}
      - {series: 'rowhome_max_connections{job="db",instance="b"}', values: 1000x10}
    alert_rule_test:
      - {alertname: RowhomeConnectionsNearLimit, eval_time: 4m, exp_alerts: []}
      - alertname: RowhomeConnectionsNearLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: warning}
            exp_annotations:
              summary: Region eu uses over 90% of max_connections.
              runbook_url: docs/alerts.md#rowhomeconnectionsnearlimit

  - name: refusals that go on, and not one burst
    interval: 1m
    input_series:
      - *eu
      - *us
      - {series: 'rowhome_refused_connections_total{job="db",instance="a"}', values: 0+1x20}
      - {series: 'rowhome_refused_connections_total{job="db",instance="b"}', values: 0 500x20}
    alert_rule_test:
      - {alertname: RowhomeConnectionsRefused, eval_time: 10m, exp_alerts: []}
      - alertname: RowhomeConnectionsRefused
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: warning}
            exp_annotations:
              summary: Region eu keeps turning clients away.
              runbook_url: docs/alerts.md#rowhomeconnectionsrefused

  - name: a fifth of the commits slow, and not a twentieth or none at all
    interval: 1m
    input_series:
      - *eu
      - *us
      - *ap
      - {series: 'rowhome_commit_seconds_bucket{job="db",instance="a",le="1"}', values: 0+80x20}
      - {series: 'rowhome_commit_seconds_bucket{job="db",instance="a",le="2.5"}', values: 0+100x20}
      - {series: 'rowhome_commit_seconds_bucket{job="db",instance="a",le="+Inf"}', values: 0+100x20}
      - {series: 'rowhome_commit_seconds_bucket{job="db",instance="b",le="1"}', values: 0+95x20}
      - {series: 'rowhome_commit_seconds_bucket{job="db",instance="b",le="2.5"}', values: 0+100x20}
      - {series: 'rowhome_commit_seconds_bucket{job="db",instance="b",le="+Inf"}', values: 0+100x20}
      - {series: 'rowhome_commit_seconds_bucket{job="db",instance="c",le="1"}', values: 0x20}
      - {series: 'rowhome_commit_seconds_bucket{job="db",instance="c",le="+Inf"}', values: 0x20}
    alert_rule_test:
      - {alertname: RowhomeSlowCommits, eval_time: 10m, exp_alerts: []}
      - alertname: RowhomeSlowCommits
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: warning}
            exp_annotations:
              summary: Over a tenth of the commits of eu take more than 1 s.
              runbook_url: docs/alerts.md#rowhomeslowcommits

  - name: a busy region that borrows, and not an idle one
    interval: 1m
    input_series:
      - *eu
      - *us
      - *ap
      - {series: 'rowhome_commits_total{job="db",instance="a",path="home"}', values: 0+100x60}
      - {series: 'rowhome_commits_total{job="db",instance="a",path="borrow"}', values: 0+300x60}
      - {series: 'rowhome_commits_total{job="db",instance="b",path="home"}', values: 0+300x60}
      - {series: 'rowhome_commits_total{job="db",instance="b",path="recolor"}', values: 0+100x60}
      - {series: 'rowhome_commits_total{job="db",instance="c",path="home"}', values: 0x60}
      - {series: 'rowhome_commits_total{job="db",instance="c",path="borrow"}', values: 0+10x60}
    alert_rule_test:
      - {alertname: RowhomeFewCommitsAtHome, eval_time: 29m, exp_alerts: []}
      - alertname: RowhomeFewCommitsAtHome
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: info}
            exp_annotations:
              summary: Only 25% of the commits of eu take one round trip.
              runbook_url: docs/alerts.md#rowhomefewcommitsathome

  - name: a comparison that found differences, until one finds none
    interval: 1m
    input_series:
      - *eu
      - *us
      - {series: 'rowhome_verify_differences{job="db",instance="a"}', values: 0 0 2 2 0}
      - {series: 'rowhome_verify_differences{job="db",instance="b"}', values: 0x4}
    alert_rule_test:
      - {alertname: RowhomeRegionsDiffer, eval_time: 1m, exp_alerts: []}
      - alertname: RowhomeRegionsDiffer
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: critical}
            exp_annotations:
              summary: The last comparison that eu took part in found differences.
              runbook_url: docs/alerts.md#rowhomeregionsdiffer
      - {alertname: RowhomeRegionsDiffer, eval_time: 4m, exp_alerts: []}

  - name: comparisons that do not finish, and not slow ones or none that are asked for
    interval: 1m
    input_series:
      - {series: 'rowhome_info{job="db",instance="a",region="eu"}', values: 1x70}
      - {series: 'rowhome_info{job="db",instance="b",region="us"}', values: 1x70}
      - {series: 'rowhome_info{job="db",instance="c",region="ap"}', values: 1x70}
      - {series: 'rowhome_verify_interval_seconds{job="db",instance="a"}', values: 3600x70}
      - {series: 'rowhome_verify_age_seconds{job="db",instance="a"}', values: 11000+60x70}
      - {series: 'rowhome_verify_interval_seconds{job="db",instance="b"}', values: 3600x70}
      - {series: 'rowhome_verify_age_seconds{job="db",instance="b"}', values: 6000+60x70}
      - {series: 'rowhome_verify_interval_seconds{job="db",instance="c"}', values: 0x70}
      - {series: 'rowhome_verify_age_seconds{job="db",instance="c"}', values: 11000+60x70}
    alert_rule_test:
      - {alertname: RowhomeNotCompared, eval_time: 59m, exp_alerts: []}
      - alertname: RowhomeNotCompared
        eval_time: 61m
        exp_alerts:
          - exp_labels: {job: db, instance: a, region: eu, severity: warning}
            exp_annotations:
              summary: Region eu has seen no comparison finish for three intervals.
              runbook_url: docs/alerts.md#rowhomenotcompared
