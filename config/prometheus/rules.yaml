# Scrape each topology's workers as one job: the rules tell topologies apart by `namespace` and `job`.
# Series of monitors and shards move between workers, so the rules take their maximum, never their sum.
groups:
  - name: indep-agent-dependence
    rules:
      # No `for`: the monitor has already weighed the evidence. Looking back bridges a shard's move.
      - alert: IndepDependenceChanged
        expr: max by (namespace, job, monitor, segment, kind) (last_over_time(indep_alert[2m])) == 1
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.monitor }}{{ with $labels.segment }} ({{ . }}){{ end }} has a {{ $labels.kind }} alert."
          runbook: docs/runbook.md#indepdependencechanged

  - name: indep-agent-health
    rules:
      - alert: IndepNoWorkers
        expr: |
          group by (namespace, job) (last_over_time(indep_healthy[6h]))
          unless group by (namespace, job) (indep_healthy)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "No worker of {{ $labels.job }} answers, so nothing is being watched."
          runbook: docs/runbook.md#indepnoworkers

      - alert: IndepShardUnowned
        expr: |
          max by (namespace, job) (indep_shards)
          - (
            count by (namespace, job) (group by (namespace, job, shard) (indep_shard_owned))
            or 0 * max by (namespace, job) (indep_shards)
          ) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value }} shards of {{ $labels.job }} have no owner."
          runbook: docs/runbook.md#indepshardunowned

      - alert: IndepWorkerUnhealthy
        expr: indep_healthy == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A part of worker {{ $labels.instance }} has stopped."
          runbook: docs/runbook.md#indepworkerunhealthy

      - alert: IndepEstimatesStale
        expr: time() - indep_published_timestamp_seconds > 2 * indep_publish_interval_seconds + 120
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Worker {{ $labels.instance }} has stopped publishing estimates."
          runbook: docs/runbook.md#indepestimatesstale

      - alert: IndepMonitorIdle
        expr: |
          max by (namespace, job, monitor) (indep_counted_records)
          == max by (namespace, job, monitor) (indep_counted_records offset 6h)
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.monitor }} has counted no record for six hours."
          runbook: docs/runbook.md#indepmonitoridle

      # Whatever the cause. The two minutes keep windows of a few seconds from firing on a hiccup.
      - alert: IndepWindowsNotClosing
        expr: |
          max by (namespace, job, monitor) (last_over_time(indep_window_wait_seconds[2m]))
          > 3 * max by (namespace, job, monitor) (last_over_time(indep_slide_seconds[2m])) + 120
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.monitor }} is getting records but closes no window, so it cannot alert."
          runbook: docs/runbook.md#indepwindowsnotclosing

      - alert: IndepPartitionHoldsTimeBack
        expr: max by (namespace, job, topic, partition) (indep_held_back_seconds)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Partition {{ $labels.partition }} of {{ $labels.topic }} is behind in event time, and keeps windows open."
          runbook: docs/runbook.md#indeppartitionholdstimeback

      - alert: IndepMonitorSetAside
        expr: max by (namespace, job, monitor) (indep_set_aside) == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.monitor }} has been set aside, and counts nothing."
          runbook: docs/runbook.md#indepmonitorsetaside

      - alert: IndepCheckpointOld
        expr: max by (namespace, job) (indep_checkpoint_age_seconds) > 300
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A shard of {{ $labels.job }} is not saving its state."
          runbook: docs/runbook.md#indepcheckpointold

      # A backlog that is shrinking, as in a first replay, raises neither lag alert.
      - alert: IndepSourceLagGrowing
        expr: |
          sum by (namespace, job) (max by (namespace, job, topic, partition) (indep_source_lag_records)) > 100000
          and
          sum by (namespace, job) (max by (namespace, job, topic, partition) (indep_source_lag_records))
          >= sum by (namespace, job) (max by (namespace, job, topic, partition) (indep_source_lag_records offset 10m))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} is {{ $value | humanize }} records behind and not catching up."
          runbook: docs/runbook.md#indepsourcelaggrowing

      # Records that never reach a monitor, as behind an open transaction, are no wait for a window.
      - alert: IndepSourceStuck
        expr: |
          sum by (namespace, job, topic) (indep_source_lag_records) > 0
          and
          sum by (namespace, job, topic) (resets(indep_source_lag_records[5m])) == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.topic }} has unread records, and their number never falls."
          runbook: docs/runbook.md#indepsourcestuck

      - alert: IndepShardLagGrowing
        expr: |
          max by (namespace, job, shard) (indep_shard_lag_blocks) > 1000
          and
          max by (namespace, job, shard) (indep_shard_lag_blocks)
          >= max by (namespace, job, shard) (indep_shard_lag_blocks offset 10m)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.job }} is behind and not catching up."
          runbook: docs/runbook.md#indepshardlaggrowing

      - alert: IndepRecordsRejected
        expr: |
          sum by (namespace, job, reason) (rate(indep_rejected_records_total[5m]))
          / on (namespace, job) group_left
          sum by (namespace, job) (rate(indep_consumed_records_total[5m])) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} rejects {{ $value | humanizePercentage }} of its records as {{ $labels.reason }}."
          runbook: docs/runbook.md#indeprecordsrejected

      # Late records are over 5% of late and counted ones: more than one for every 19 counted.
      - alert: IndepRecordsLate
        expr: |
          19 * max by (namespace, job, monitor) (delta(indep_late_records[5m]))
          > clamp_min(max by (namespace, job, monitor) (delta(indep_counted_records[5m])), 0)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Over 5% of the records of {{ $labels.monitor }} come after their window has closed."
          runbook: docs/runbook.md#indeprecordslate

      # Not increase(): a gap is usually found at start-up, before the counter has been scraped at zero.
      - alert: IndepOffsetsLost
        expr: indep_lost_offsets_total > 0 unless indep_lost_offsets_total == indep_lost_offsets_total offset 1h
        labels:
          severity: warning
        annotations:
          summary: "Kafka deleted records before {{ $labels.job }} had read them."
          runbook: docs/runbook.md#indepoffsetslost

      # Only if no worker that has read anything has seen it: each reads some of the partitions.
      - alert: IndepFieldNeverSeen
        expr: |
          count by (namespace, job, field) (indep_unseen_field)
          >= on (namespace, job) group_left
          count by (namespace, job) (indep_consumed_records_total > 0)
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "No record of {{ $labels.job }} has had the field {{ $labels.field }}."
          runbook: docs/runbook.md#indepfieldneverseen

      - alert: IndepRegistryFailing
        expr: sum by (namespace, job) (rate(indep_registry_errors_total[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} is waiting for the Schema Registry."
          runbook: docs/runbook.md#indepregistryfailing

      - alert: IndepNotificationsStuck
        expr: max by (namespace, job) (indep_undelivered_notifications + indep_incident_troubles) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} cannot deliver its notifications."
          runbook: docs/runbook.md#indepnotificationsstuck
