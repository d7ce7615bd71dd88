# Run with: promtool test rules config/prometheus/rules.test.yaml
# Samples are a minute apart. In them, `_` is a missing sample and `stale` the end of a series.
rule_files: [rules.yaml]
evaluation_interval: 1m
tests:
  - name: a change fires at once, as one alert that lasts through a move of its shard
    interval: 1m
    input_series:
      - {series: 'indep_alert{job="pay", instance="a", monitor="m", segment="EU", kind="pattern"}', values: 0 0 1 1 stale}
      - {series: 'indep_alert{job="pay", instance="b", monitor="m", segment="EU", kind="pattern"}', values: _ _ _ _ _ 1 1 1 0 0}
    alert_rule_test:
      - {eval_time: 1m, alertname: IndepDependenceChanged}
      - eval_time: 2m
        alertname: IndepDependenceChanged
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, monitor: m, segment: EU, kind: pattern}
            exp_annotations:
              summary: m (EU) has a pattern alert.
              runbook: docs/runbook.md#indepdependencechanged
      - eval_time: 4m
        alertname: IndepDependenceChanged
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, monitor: m, segment: EU, kind: pattern}
            exp_annotations:
              summary: m (EU) has a pattern alert.
              runbook: docs/runbook.md#indepdependencechanged
      - eval_time: 5m
        alertname: IndepDependenceChanged
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, monitor: m, segment: EU, kind: pattern}
            exp_annotations:
              summary: m (EU) has a pattern alert.
              runbook: docs/runbook.md#indepdependencechanged
      - {eval_time: 8m, alertname: IndepDependenceChanged}

  - name: each kind of a monitor of whole records is one alert, however many fields are disturbed
    interval: 1m
    input_series:
      - {series: 'indep_alert{job="pay", instance="a", monitor="record", kind="field"}', values: 0 1 0 0}
      - {series: 'indep_alert{job="pay", instance="a", monitor="record", kind="volume"}', values: 0 0 1 0}
      - {series: 'indep_alert{job="pay", instance="a", monitor="record", kind="repeats"}', values: 0 0 1 0}
      - {series: 'indep_field_alert{job="pay", instance="a", monitor="record", field="acquirer"}', values: 0 1 0 0}
      - {series: 'indep_field_score{job="pay", instance="a", monitor="record", field="country"}', values: 2x3}
    alert_rule_test:
      - {eval_time: 0m, alertname: IndepDependenceChanged}
      - eval_time: 1m
        alertname: IndepDependenceChanged
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, monitor: record, kind: field}
            exp_annotations:
              summary: record has a field alert.
              runbook: docs/runbook.md#indepdependencechanged
      - eval_time: 2m
        alertname: IndepDependenceChanged
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, monitor: record, kind: volume}
            exp_annotations:
              summary: record has a volume alert.
              runbook: docs/runbook.md#indepdependencechanged
          - exp_labels: {severity: warning, job: pay, monitor: record, kind: repeats}
            exp_annotations:
              summary: record has a repeats alert.
              runbook: docs/runbook.md#indepdependencechanged
      - {eval_time: 3m, alertname: IndepDependenceChanged}

  - name: a topology is down only when its last worker is
    interval: 1m
    input_series:
      - {series: 'indep_healthy{job="pay", instance="a"}', values: 1 1 stale}
      - {series: 'indep_healthy{job="pay", instance="b"}', values: 1x10 stale}
      - {series: 'indep_healthy{job="other", instance="c"}', values: 1x30}
    alert_rule_test:
      - {eval_time: 15m, alertname: IndepNoWorkers}
      - eval_time: 17m
        alertname: IndepNoWorkers
        exp_alerts:
          - exp_labels: {severity: critical, job: pay}
            exp_annotations:
              summary: No worker of pay answers, so nothing is being watched.
              runbook: docs/runbook.md#indepnoworkers

  - name: a shard claimed by two workers does not hide one claimed by none
    interval: 1m
    input_series:
      - {series: 'indep_shards{job="pay", instance="a"}', values: 3x40}
      - {series: 'indep_shard_owned{job="pay", instance="a", shard="0"}', values: 1x20 stale}
      - {series: 'indep_shard_owned{job="pay", instance="b", shard="0"}', values: 1x20 stale}
      - {series: 'indep_shard_owned{job="pay", instance="b", shard="1"}', values: 1 1 stale _ 1x5 stale}
      - {series: 'indep_shard_owned{job="pay", instance="b", shard="2"}', values: 1x9 stale}
    alert_rule_test:
      - {eval_time: 8m, alertname: IndepShardUnowned}
      - eval_time: 16m
        alertname: IndepShardUnowned
        exp_alerts:
          - exp_labels: {severity: critical, job: pay}
            exp_annotations:
              summary: 2 shards of pay have no owner.
              runbook: docs/runbook.md#indepshardunowned
      - eval_time: 25m
        alertname: IndepShardUnowned
        exp_alerts:
          - exp_labels: {severity: critical, job: pay}
            exp_annotations:
              summary: 3 shards of pay have no owner.
              runbook: docs/runbook.md#indepshardunowned

  - name: a worker that stays unhealthy is named
    interval: 1m
    input_series:
      - {series: 'indep_healthy{job="pay", instance="a"}', values: 1 0x10}
      - {series: 'indep_healthy{job="pay", instance="b"}', values: 1 0 0 1x10}
    alert_rule_test:
      - {eval_time: 3m, alertname: IndepWorkerUnhealthy}
      - eval_time: 7m
        alertname: IndepWorkerUnhealthy
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, instance: a}
            exp_annotations:
              summary: A part of worker a has stopped.
              runbook: docs/runbook.md#indepworkerunhealthy

  - name: staleness allows for a long publish_every
    interval: 1m
    input_series:
      - {series: 'indep_published_timestamp_seconds{job="pay", instance="a"}', values: 0+60x5 300x20}
      - {series: 'indep_publish_interval_seconds{job="pay", instance="a"}', values: 5x25}
      - {series: 'indep_published_timestamp_seconds{job="hourly", instance="b"}', values: 0x25}
      - {series: 'indep_publish_interval_seconds{job="hourly", instance="b"}', values: 3600x25}
    alert_rule_test:
      - {eval_time: 9m, alertname: IndepEstimatesStale}
      - eval_time: 15m
        alertname: IndepEstimatesStale
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, instance: a}
            exp_annotations:
              summary: Worker a has stopped publishing estimates.
              runbook: docs/runbook.md#indepestimatesstale

  - name: a monitor is idle only after six hours, on whichever worker
    interval: 1m
    input_series:
      - {series: 'indep_counted_records{job="pay", instance="a", monitor="m"}', values: 500x100 stale}
      - {series: 'indep_counted_records{job="pay", instance="b", monitor="m"}', values: _x100 500x300}
      - {series: 'indep_counted_records{job="pay", instance="a", monitor="busy"}', values: 0+1x400}
    alert_rule_test:
      - {eval_time: 5h, alertname: IndepMonitorIdle}
      - eval_time: 6h20m
        alertname: IndepMonitorIdle
        exp_alerts:
          - exp_labels: {severity: info, job: pay, monitor: m}
            exp_annotations:
              summary: m has counted no record for six hours.
              runbook: docs/runbook.md#indepmonitoridle

  - name: one shard that cannot save is enough
    interval: 1m
    input_series:
      - {series: 'indep_checkpoint_age_seconds{job="pay", instance="a", shard="0"}', values: 3x20}
      - {series: 'indep_checkpoint_age_seconds{job="pay", instance="a", shard="1"}', values: 0+60x20}
    alert_rule_test:
      - {eval_time: 8m, alertname: IndepCheckpointOld}
      - eval_time: 12m
        alertname: IndepCheckpointOld
        exp_alerts:
          - exp_labels: {severity: warning, job: pay}
            exp_annotations:
              summary: A shard of pay is not saving its state.
              runbook: docs/runbook.md#indepcheckpointold

  - name: growing source lag fires, counted once, and a replay does not
    interval: 1m
    input_series:
      - {series: 'indep_source_lag_records{job="pay", instance="a", topic="t", partition="0"}', values: 200000+10000x30}
      - {series: 'indep_source_lag_records{job="pay", instance="b", topic="t", partition="0"}', values: 200000+10000x30}
      - {series: 'indep_source_lag_records{job="replay", instance="c", topic="t", partition="0"}', values: 9000000-10000x30}
      - {series: 'indep_source_lag_records{job="steady", instance="d", topic="t", partition="0"}', values: 5000x30}
    alert_rule_test:
      - {eval_time: 15m, alertname: IndepSourceLagGrowing}
      - eval_time: 25m
        alertname: IndepSourceLagGrowing
        exp_alerts:
          - exp_labels: {severity: warning, job: pay}
            exp_annotations:
              summary: pay is 450k records behind and not catching up.
              runbook: docs/runbook.md#indepsourcelaggrowing

  - name: growing shard lag fires and a shrinking one does not
    interval: 1m
    input_series:
      - {series: 'indep_shard_lag_blocks{job="pay", instance="a", shard="0"}', values: 2000+10x30}
      - {series: 'indep_shard_lag_blocks{job="pay", instance="a", shard="1"}', values: 9000-10x30}
      - {series: 'indep_shard_lag_blocks{job="pay", instance="a", shard="2"}', values: 20x30}
    alert_rule_test:
      - {eval_time: 15m, alertname: IndepShardLagGrowing}
      - eval_time: 25m
        alertname: IndepShardLagGrowing
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, shard: 0}
            exp_annotations:
              summary: Shard 0 of pay is behind and not catching up.
              runbook: docs/runbook.md#indepshardlaggrowing

  - name: rejections are a share of what all workers read
    interval: 1m
    input_series:
      - {series: 'indep_consumed_records_total{job="pay", instance="a"}', values: 0+1000x20}
      - {series: 'indep_consumed_records_total{job="pay", instance="b"}', values: 0+1000x20}
      - {series: 'indep_rejected_records_total{job="pay", instance="a", reason="malformed"}', values: 0+100x20}
      - {series: 'indep_rejected_records_total{job="pay", instance="a", reason="future"}', values: 0+15x20}
    alert_rule_test:
      - {eval_time: 5m, alertname: IndepRecordsRejected}
      - eval_time: 15m
        alertname: IndepRecordsRejected
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, reason: malformed}
            exp_annotations:
              summary: pay rejects 5% of its records as malformed.
              runbook: docs/runbook.md#indeprecordsrejected

  - name: late records fire by their share, and a step back to a checkpoint does not
    interval: 1m
    input_series:
      - {series: 'indep_counted_records{job="pay", instance="a", monitor="m"}', values: 0+900x30}
      - {series: 'indep_late_records{job="pay", instance="a", monitor="m"}', values: 0+100x30}
      - {series: 'indep_counted_records{job="pay", instance="a", monitor="few"}', values: 0+990x30}
      - {series: 'indep_late_records{job="pay", instance="a", monitor="few"}', values: 0+10x30}
      - {series: 'indep_counted_records{job="pay", instance="a", monitor="restored"}', values: 9000-10x30}
      - {series: 'indep_late_records{job="pay", instance="a", monitor="restored"}', values: 7x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: IndepRecordsLate}
      - eval_time: 20m
        alertname: IndepRecordsLate
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, monitor: m}
            exp_annotations:
              summary: Over 5% of the records of m come after their window has closed.
              runbook: docs/runbook.md#indeprecordslate

  - name: a gap found before the first scrape fires for an hour
    interval: 1m
    input_series:
      - {series: 'indep_lost_offsets_total{job="pay", instance="a"}', values: 40x90}
      - {series: 'indep_lost_offsets_total{job="pay", instance="b"}', values: 0x90}
    alert_rule_test:
      - eval_time: 1m
        alertname: IndepOffsetsLost
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, instance: a}
            exp_annotations:
              summary: Kafka deleted records before pay had read them.
              runbook: docs/runbook.md#indepoffsetslost
      - {eval_time: 70m, alertname: IndepOffsetsLost}

  - name: a field that one worker has seen is not missing
    interval: 1m
    input_series:
      - {series: 'indep_consumed_records_total{job="pay", instance="a"}', values: 10+10x40}
      - {series: 'indep_consumed_records_total{job="pay", instance="b"}', values: 10+10x40}
      - {series: 'indep_consumed_records_total{job="pay", instance="spare"}', values: 0x40}
      - {series: 'indep_unseen_field{job="pay", instance="a", field="contry"}', values: 1x40}
      - {series: 'indep_unseen_field{job="pay", instance="b", field="contry"}', values: 1x40}
      - {series: 'indep_unseen_field{job="pay", instance="a", field="coupon"}', values: 1x40}
    alert_rule_test:
      - {eval_time: 10m, alertname: IndepFieldNeverSeen}
      - eval_time: 35m
        alertname: IndepFieldNeverSeen
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, field: contry}
            exp_annotations:
              summary: No record of pay has had the field contry.
              runbook: docs/runbook.md#indepfieldneverseen

  - name: a registry outage fires and a hiccup does not
    interval: 1m
    input_series:
      - {series: 'indep_registry_errors_total{job="pay", instance="a"}', values: 0+5x20}
      - {series: 'indep_registry_errors_total{job="other", instance="b"}', values: 0 3x20}
    alert_rule_test:
      - {eval_time: 5m, alertname: IndepRegistryFailing}
      - eval_time: 15m
        alertname: IndepRegistryFailing
        exp_alerts:
          - exp_labels: {severity: warning, job: pay}
            exp_annotations:
              summary: pay is waiting for the Schema Registry.
              runbook: docs/runbook.md#indepregistryfailing

  - name: a monitor that closes no window fires, across a move, and one that closes them or has long ones does not
    interval: 1m
    input_series:
      - {series: 'indep_window_wait_seconds{job="pay", instance="a", monitor="stuck"}', values: 0+60x6 stale}
      - {series: 'indep_slide_seconds{job="pay", instance="a", monitor="stuck"}', values: 60x6 stale}
      - {series: 'indep_window_wait_seconds{job="pay", instance="b", monitor="stuck"}', values: _x8 480+60x9}
      - {series: 'indep_slide_seconds{job="pay", instance="b", monitor="stuck"}', values: _x8 60x9}
      - {series: 'indep_window_wait_seconds{job="pay", instance="a", monitor="hiccup"}', values: 5x4 65 125 185 5x9}
      - {series: 'indep_slide_seconds{job="pay", instance="a", monitor="hiccup"}', values: 10x17}
      - {series: 'indep_window_wait_seconds{job="pay", instance="a", monitor="hourly"}', values: 3000+60x17}
      - {series: 'indep_slide_seconds{job="pay", instance="a", monitor="hourly"}', values: 3600x17}
    alert_rule_test:
      - {eval_time: 8m, alertname: IndepWindowsNotClosing}
      - eval_time: 9m
        alertname: IndepWindowsNotClosing
        exp_alerts:
          - exp_labels: {severity: critical, job: pay, monitor: stuck}
            exp_annotations:
              summary: stuck is getting records but closes no window, so it cannot alert.
              runbook: docs/runbook.md#indepwindowsnotclosing

  - name: a partition that stays behind fires once for all its monitors
    interval: 1m
    input_series:
      - {series: 'indep_held_back_seconds{job="pay", monitor="a", topic="orders", partition="2"}', values: 200+60x9}
      - {series: 'indep_held_back_seconds{job="pay", monitor="b", topic="orders", partition="2"}', values: 200+60x9}
      - {series: 'indep_held_back_seconds{job="pay", monitor="c", topic="clicks", partition="0"}', values: 200 260 stale}
    alert_rule_test:
      - {eval_time: 3m, alertname: IndepPartitionHoldsTimeBack}
      - eval_time: 6m
        alertname: IndepPartitionHoldsTimeBack
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, topic: orders, partition: "2"}
            exp_annotations:
              summary: Partition 2 of orders is behind in event time, and keeps windows open.
              runbook: docs/runbook.md#indeppartitionholdstimeback

  - name: a monitor that is set aside fires at once
    interval: 1m
    input_series:
      - {series: 'indep_set_aside{job="pay", monitor="wide"}', values: 0 0 1 1}
      - {series: 'indep_set_aside{job="pay", monitor="well"}', values: 0x3}
    alert_rule_test:
      - {eval_time: 1m, alertname: IndepMonitorSetAside}
      - eval_time: 2m
        alertname: IndepMonitorSetAside
        exp_alerts:
          - exp_labels: {severity: critical, job: pay, monitor: wide}
            exp_annotations:
              summary: wide has been set aside, and counts nothing.
              runbook: docs/runbook.md#indepmonitorsetaside

  - name: notifications that stay undelivered fire
    interval: 1m
    input_series:
      - {series: 'indep_undelivered_notifications{job="pay", instance="a"}', values: 2x15}
      - {series: 'indep_undelivered_notifications{job="other", instance="b"}', values: 1 1 0x13}
      - {series: 'indep_undelivered_notifications{job="denied", instance="c"}', values: 0x15}
      - {series: 'indep_incident_troubles{job="pay", instance="a"}', values: 0x15}
      - {series: 'indep_incident_troubles{job="other", instance="b"}', values: 0x15}
      - {series: 'indep_incident_troubles{job="denied", instance="c"}', values: 1x15}
    alert_rule_test:
      - {eval_time: 5m, alertname: IndepNotificationsStuck}
      - eval_time: 12m
        alertname: IndepNotificationsStuck
        exp_alerts:
          - exp_labels: {severity: warning, job: pay}
            exp_annotations:
              summary: pay cannot deliver its notifications.
              runbook: docs/runbook.md#indepnotificationsstuck
          - exp_labels: {severity: warning, job: denied}
            exp_annotations:
              summary: denied cannot deliver its notifications.
              runbook: docs/runbook.md#indepnotificationsstuck

  - name: a small lag that never falls fires, and one that comes and goes does not
    interval: 1m
    input_series:
      - {series: 'indep_source_lag_records{job="pay", topic="blocked", partition="0"}', values: 5+1x15}
      - {series: 'indep_source_lag_records{job="pay", topic="busy", partition="0"}', values: 9 40 7 9 40 7 9 40 7 9 40 7 9}
      - {series: 'indep_source_lag_records{job="pay", topic="quiet", partition="0"}', values: 0x15}
    alert_rule_test:
      - {eval_time: 8m, alertname: IndepSourceStuck}
      - eval_time: 12m
        alertname: IndepSourceStuck
        exp_alerts:
          - exp_labels: {severity: warning, job: pay, topic: blocked}
            exp_annotations:
              summary: blocked has unread records, and their number never falls.
              runbook: docs/runbook.md#indepsourcestuck
