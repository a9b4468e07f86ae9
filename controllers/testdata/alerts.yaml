# Unit tests of the alerts, for `promtool test rules`.
rule_files: [../../charts/codedvolume/monitoring/alerts.yaml]
tests:
  - name: all is well, and one node is away for ten minutes
    interval: 1m
    input_series:
      - {series: 'codedvolume_volume_spare_shards{namespace="a",volume="v"}', values: 1x10 2x80}
      - {series: 'codedvolume_volume_lost_shards{namespace="a",volume="v"}', values: 1x10 0x80}
      - {series: 'codedvolume_volume_ready{namespace="a",volume="v"}', values: 1x90}
      - {series: 'codedvolume_volume_spread{namespace="a",volume="v"}', values: 0x10 1x80}
      - {series: 'codedvolume_io_waiting{namespace="a",volume="v"}', values: 1 0x90}
      - {series: 'codedvolume_volume_scrubbed_timestamp_seconds{namespace="a",volume="v"}', values: -604800+0x90}
      - {series: 'codedvolume_disk_up{node="n",path="/d"}', values: 0x10 1x80}
      - {series: 'codedvolume_node_drain_blocked{node="m"}', values: 1x10 0x80}
      - {series: 'codedvolume_disk_free_bytes{node="n",path="/d"}', values: 16x90}
      - {series: 'codedvolume_disk_capacity_bytes{node="n",path="/d"}', values: 100x90}
      - {series: codedvolume_repair_failures_total, values: 0x10 1x80}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[90m])', eval_time: 90m, exp_samples: []}

  - name: everything is wrong
    interval: 1m
    input_series:
      - {series: 'codedvolume_volume_spare_shards{namespace="a",volume="gone"}', values: -1+0x90}
      - {series: 'codedvolume_volume_spare_shards{namespace="a",volume="v"}', values: 0x90}
      - {series: 'codedvolume_volume_lost_shards{namespace="a",volume="v"}', values: 2x90}
      - {series: 'codedvolume_volume_ready{namespace="a",volume="v"}', values: 0x90}
      - {series: 'codedvolume_volume_spread{namespace="a",volume="v"}', values: 0x90}
      - {series: 'codedvolume_io_waiting{namespace="a",volume="v"}', values: 1x90}
      - {series: 'codedvolume_volume_scrubbed_timestamp_seconds{namespace="a",volume="v"}', values: -1300000+0x90}
      - {series: 'codedvolume_volume_damaged_segments{namespace="a",volume="v"}', values: 1x90}
      - {series: 'codedvolume_volume_damaged_segments{namespace="a",volume="mended"}', values: 0x80 1x10}
      - {series: 'codedvolume_volume_snapshots_refused{namespace="a",volume="v"}', values: 1x90}
      - {series: 'codedvolume_disk_up{node="n",path="/d"}', values: 0x90}
      - {series: 'codedvolume_node_drain_blocked{node="m"}', values: 1x90}
      - {series: 'codedvolume_node_failover_held{node="n"}', values: 1x90}
      - {series: 'codedvolume_disk_free_bytes{node="m",path="/d"}', values: 14x90}
      - {series: 'codedvolume_disk_capacity_bytes{node="m",path="/d"}', values: 100x90}
      - {series: codedvolume_repair_failures_total, values: 0+1x90}
    promql_expr_test:
      - expr: sum by (alertname, volume, node, path) (ALERTS{alertstate="firing"})
        eval_time: 90m
        exp_samples:
          - {labels: '{alertname="CodedVolumeUnavailable",volume="gone"}', value: 1}
          - {labels: '{alertname="CodedVolumeNoRedundancy",volume="v"}', value: 1}
          - {labels: '{alertname="CodedVolumeDegraded",volume="v"}', value: 1}
          - {labels: '{alertname="CodedVolumeNotSpread",volume="v"}', value: 1}
          - {labels: '{alertname="CodedVolumeNotReady",volume="v"}', value: 1}
          - {labels: '{alertname="CodedVolumeIOWaiting",volume="v"}', value: 1}
          - {labels: '{alertname="CodedVolumeDamaged",volume="v"}', value: 1}
          - {labels: '{alertname="CodedVolumeScrubOverdue",volume="v"}', value: 1}
          - {labels: '{alertname="CodedVolumeSnapshotsRefused",volume="v"}', value: 1}
          - {labels: '{alertname="CodedVolumeRepairsFailing"}', value: 1}
          - {labels: '{alertname="CodedVolumeAgentDown",node="n",path="/d"}', value: 1}
          - {labels: '{alertname="CodedVolumeDrainBlocked",node="m"}', value: 1}
          - {labels: '{alertname="CodedVolumeFailoverHeld",node="n"}', value: 1}
          - {labels: '{alertname="CodedVolumeDiskFilling",node="m",path="/d"}', value: 1}

  - name: engines and filesystems fail under their pods
    interval: 1m
    input_series:
      - {series: 'codedvolume_volume_unserved{namespace="a",volume="cut",reason="EngineCutOff"}', values: 1x2 0x8}
      - {series: 'codedvolume_volume_unserved{namespace="a",volume="cut",reason="Attaching"}', values: 0x2 1x8}
      - {series: 'codedvolume_volume_unserved{namespace="a",volume="damaged",reason="FilesystemDamaged"}', values: 1x10}
      - {series: 'codedvolume_volume_unserved{namespace="a",volume="mended",reason="FilesystemFailed"}', values: 1 0x9}
      - {series: 'codedvolume_volume_recovery_attempts{namespace="a",volume="mended"}', values: 0 1x9}
      - {series: 'codedvolume_volume_unserved{namespace="a",volume="well",reason="EngineHung"}', values: 0x10}
      - {series: 'codedvolume_volume_recovery_attempts{namespace="a",volume="well"}', values: 0x10}
      - {series: codedvolume_repair_failures_total, values: 0x10}
      - {series: 'codedvolume_volume_unserved{namespace="a",volume="looping",reason="EngineRestarting"}', values: 1x10}
      - {series: codedvolume_engine_upgrade_stopped, values: 0x4 1x6}
    promql_expr_test:
      - expr: sum by (alertname, volume) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="CodedVolumeEngineUpgradeStopped"}', value: 1}
          - {labels: '{alertname="CodedVolumeEngineStuck",volume="looping"}', value: 1}
          - {labels: '{alertname="CodedVolumeEngineStuck",volume="cut"}', value: 1}
          - {labels: '{alertname="CodedVolumeFilesystemFailed",volume="damaged"}', value: 1}
          - {labels: '{alertname="CodedVolumeEngineReplaced",volume="mended"}', value: 1}

  - name: blocks are lost
    interval: 1m
    input_series:
      - {series: 'codedvolume_volume_lost_bytes{namespace="a",volume="lossy"}', values: 4096x40}
      - {series: 'codedvolume_volume_unmendable_bytes{namespace="a",volume="lossy"}', values: 8192x40}
      - {series: 'codedvolume_volume_lost_bytes{namespace="a",volume="snapshotted"}', values: 0x40}
      - {series: 'codedvolume_volume_unmendable_bytes{namespace="a",volume="snapshotted"}', values: 8192x40}
      - {series: 'codedvolume_volume_lost_bytes{namespace="a",volume="healed"}', values: 4096x5 0x35}
      - {series: 'codedvolume_volume_unmendable_bytes{namespace="a",volume="healed"}', values: 8192x6 0x34}
      - {series: codedvolume_repair_failures_total, values: 0x40}
    promql_expr_test:
      - expr: sum by (alertname, volume) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="CodedVolumeBlocksLost",volume="lossy"}', value: 1}
          - {labels: '{alertname="CodedVolumeShardsHaveHoles",volume="snapshotted"}', value: 1}

  - name: disks are sick, flap, hiccup once or are missing
    interval: 1m
    input_series:
      - {series: 'codedvolume_node_disk_trouble{node="sick",reason="DiskReadOnly"}', values: 1x12}
      - {series: 'codedvolume_node_disk_trouble{node="flaps",reason="DiskHung"}', values: 1 0 0 1 0 0 1 0 0 1 0 0 1}
      - {series: 'codedvolume_node_disk_trouble{node="once",reason="DiskHung"}', values: 0x5 1 0x6}
      - {series: 'codedvolume_node_disk_trouble{node="missing",reason="DiskMissing"}', values: 1x12}
      - {series: 'codedvolume_node_disk_trouble{node="late",reason="DiskMissing"}', values: 0x10 1 1}
      - {series: 'codedvolume_volume_troubled_shards{namespace="a",volume="v",reason="CannotOpen"}', values: 1x12}
      - {series: 'codedvolume_volume_troubled_shards{namespace="a",volume="w",reason="CannotOpen"}', values: 0x12}
      - {series: codedvolume_repair_failures_total, values: 0x12}
    promql_expr_test:
      - expr: sum by (alertname, volume, node, path) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="CodedVolumeDiskSick",node="sick"}', value: 1}
          - {labels: '{alertname="CodedVolumeDiskSick",node="flaps"}', value: 1}
          - {labels: '{alertname="CodedVolumeDiskMissing",node="missing"}', value: 1}
          - {labels: '{alertname="CodedVolumeShardTroubled",volume="v"}', value: 1}

  - name: the leader changes
    interval: 1m
    input_series:
      - {series: 'codedvolume_volume_lost_shards{namespace="a",volume="v",pod="old"}', values: 1x20 stale}
      - {series: 'codedvolume_volume_lost_shards{namespace="a",volume="v",pod="new"}', values: _x21 1x20}
    alert_rule_test:
      - alertname: CodedVolumeDegraded
        eval_time: 31m
        exp_alerts:
          - exp_labels: {namespace: a, volume: v, severity: warning}
            exp_annotations:
              summary: Volume a/v has lacked a shard for 30 minutes.
              description: Run kubectl coded status -n a v.

  - name: a volume goes by its claim, also while no manager names it, and while two do
    interval: 1m
    input_series:
      - {series: 'codedvolume_io_waiting{namespace="system",volume="pvc-1"}', values: 1x30}
      - {series: 'codedvolume_volume_claim_info{namespace="system",volume="pvc-1",claim_namespace="myapp",claim="db",pod="old"}', values: 1x10 stale}
      - {series: 'codedvolume_volume_claim_info{namespace="system",volume="pvc-1",claim_namespace="myapp",claim="db",pod="new"}', values: _x9 1 1 stale}
    alert_rule_test:
      - &waiting
        alertname: CodedVolumeIOWaiting
        eval_time: 10m
        exp_alerts:
          - exp_labels: {namespace: system, volume: pvc-1, claim_namespace: myapp, claim: db, severity: critical}
            exp_annotations:
              summary: I/O on volume myapp/db waits for shards or for space.
              description: Run kubectl coded doctor.
      - {<<: *waiting, eval_time: 11m}
      - {<<: *waiting, eval_time: 30m}

  - name: backups are in trouble, across a change of leader
    interval: 1m
    input_series:
      - {series: 'codedvolume_backup_overdue{claim_namespace="a",claim="never",schedule="nightly",pod="old"}', values: 1x10 stale}
      - {series: 'codedvolume_backup_overdue{claim_namespace="a",claim="never",schedule="nightly",pod="new"}', values: _x11 1x60}
      - {series: 'codedvolume_backup_overdue{claim_namespace="a",claim="caught-up",schedule="nightly"}', values: 0x5 1x10 0x55}
      - {series: 'codedvolume_backup_schedule_blocked{namespace="a",schedule="typo"}', values: 1x70}
      - {series: 'codedvolume_backup_schedule_blocked{namespace="a",schedule="new"}', values: 1x30 0x40}
      - {series: 'codedvolume_backup_repository_ready{repository="down"}', values: 0x70}
      - {series: 'codedvolume_backup_repository_ready{repository="blinked"}', values: 1x10 0x5 1x55}
      - {series: 'codedvolume_backup_failed_verifications{claim_namespace="a",claim="db",repository="s3"}', values: 0x15 2x55}
      - {series: 'codedvolume_backup_failed_verifications{claim_namespace="a",claim="sound",repository="s3"}', values: 0x70}
    alert_rule_test:
      - alertname: CodedVolumeBackupOverdue
        eval_time: 16m
        exp_alerts:
          - exp_labels: {claim_namespace: a, claim: never, schedule: nightly, severity: warning}
            exp_annotations:
              summary: The backup or snapshot of claim a/never is overdue.
              description: Run kubectl describe backupschedule -n a nightly.
      - {alertname: CodedVolumeBackupScheduleBlocked, eval_time: 30m}
      - alertname: CodedVolumeBackupScheduleBlocked
        eval_time: 61m
        exp_alerts:
          - exp_labels: {namespace: a, schedule: typo, severity: warning}
            exp_annotations:
              summary: BackupSchedule a/typo cannot run, or picks no claim.
              description: Run kubectl describe backupschedule -n a typo.
      - alertname: CodedVolumeBackupRepositoryNotReady
        eval_time: 16m
        exp_alerts:
          - exp_labels: {repository: down, severity: warning}
            exp_annotations:
              summary: BackupRepository down does not answer, or does not open.
              description: Nothing is backed up to it or restored from it. Run kubectl describe backuprepository down.
      - {alertname: CodedVolumeBackupVerificationFailed, eval_time: 15m}
      - alertname: CodedVolumeBackupVerificationFailed
        eval_time: 16m
        exp_alerts:
          - exp_labels: {claim_namespace: a, claim: db, repository: s3, severity: critical}
            exp_annotations:
              summary: A backup of claim a/db in repository s3 failed its verification.
              description: Run kubectl coded backup list -n a db. Backups share data, so make a new one and verify it.

  - name: no manager leads
    interval: 1m
    input_series:
      - {series: codedvolume_repair_failures_total, values: 0x5 stale}
    promql_expr_test:
      - expr: sum by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 17m
        exp_samples:
          - {labels: '{alertname="CodedVolumeManagerAbsent"}', value: 1}

  - name: misplaced shards move for two hours, and then every move is given up
    interval: 1m
    input_series:
      - {series: codedvolume_misplaced_volumes, values: 2x360}
      - {series: 'codedvolume_moves_running{reason="Selector"}', values: 1x120 0x239}
      - {series: 'codedvolume_moves_finished_total{reason="Selector"}', values: 0+1x120 120x239}
      - {series: 'codedvolume_moves_given_up_total{reason="Selector"}', values: 0+1x360}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing",alertname=~".*(Misplaced|MovesFailing)"}[2h])', eval_time: 2h, exp_samples: []}
      - expr: sum by (alertname) (ALERTS{alertstate="firing",alertname=~".*(Misplaced|MovesFailing)"})
        eval_time: 6h
        exp_samples:
          - {labels: '{alertname="CodedVolumeMisplaced"}', value: 1}
          - {labels: '{alertname="CodedVolumeMovesFailing"}', value: 1}
