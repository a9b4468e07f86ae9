# Each expression drops the labels of the pod, so that an alert outlasts a change of leader.
groups:
  - name: codedvolume
    rules:
      # Exactly one series for each volume, so that joining it loses no alert. While no manager names the claim,
      # it has the last that one did, or none.
      - record: codedvolume:volume_claim
        expr: |
          topk by (namespace, volume) (1, group by (namespace, volume, claim_namespace, claim) (
            codedvolume_volume_claim_info
            or on (namespace, volume) last_over_time(codedvolume_volume_claim_info[1h])
            or on (namespace, volume) group by (namespace, volume) ({__name__=~"codedvolume_(volume|io)_.+", volume!=""})
          ))
      - alert: CodedVolumeUnavailable
        expr: (min by (namespace, volume) (codedvolume_volume_spare_shards) < 0) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} has too few shards to be read.
          description: Run kubectl coded status -n {{ or $labels.claim_namespace $labels.namespace }} {{ or $labels.claim $labels.volume }}. Bring back a node that it names.
      - alert: CodedVolumeBlocksLost
        expr: (max by (namespace, volume) (codedvolume_volume_lost_bytes) > 0) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        labels: {severity: critical}
        annotations:
          summary: Blocks of volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} are beyond decoding, and fail to read.
          description: Run kubectl coded status -n {{ or $labels.claim_namespace $labels.namespace }} {{ or $labels.claim $labels.volume }}. Bring back a lost disk, or write those ranges again.
      - alert: CodedVolumeShardsHaveHoles
        expr: (max by (namespace, volume) (codedvolume_volume_unmendable_bytes) > 0 unless max by (namespace, volume) (codedvolume_volume_lost_bytes) > 0) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} has damage that no repair can mend, so a snapshot may have lost blocks.
          description: Run kubectl coded status -n {{ or $labels.claim_namespace $labels.namespace }} {{ or $labels.claim $labels.volume }}. Take a new snapshot, and delete those from before the damage.
      - alert: CodedVolumeNoRedundancy
        expr: (min by (namespace, volume) (codedvolume_volume_spare_shards) == 0) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} cannot lose another shard.
          description: Run kubectl coded status -n {{ or $labels.claim_namespace $labels.namespace }} {{ or $labels.claim $labels.volume }}.
      - alert: CodedVolumeDegraded
        expr: (max by (namespace, volume) (codedvolume_volume_lost_shards) > 0) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} has lacked a shard for 30 minutes.
          description: Run kubectl coded status -n {{ or $labels.claim_namespace $labels.namespace }} {{ or $labels.claim $labels.volume }}.
      - alert: CodedVolumeNotSpread
        expr: (min by (namespace, volume) (codedvolume_volume_spread) == 0) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Losing one failure domain would stop writes to volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }}.
          description: Its condition Spread names the domain. Add nodes in another, and evict a node in that one. With k = 1 no placement helps, since a write needs every shard.
      - alert: CodedVolumeNotReady
        expr: (min by (namespace, volume) (codedvolume_volume_ready) == 0) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} is not ready for use.
          description: Run kubectl coded status -n {{ or $labels.claim_namespace $labels.namespace }} {{ or $labels.claim $labels.volume }}.
      - alert: CodedVolumeIOWaiting
        expr: (max by (namespace, volume) (codedvolume_io_waiting) == 1) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: I/O on volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} waits for shards or for space.
          description: Run kubectl coded doctor.
      - alert: CodedVolumeEngineStuck
        expr: (max by (namespace, volume) (codedvolume_volume_unserved{reason=~"EngineCutOff|EngineHung|EngineRestarting|Attaching|PodStranded"}) == 1) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No engine serves the pods of volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }}.
          description: Run kubectl coded status -n {{ or $labels.claim_namespace $labels.namespace }} {{ or $labels.claim $labels.volume }}. Check the network of the engine's node.
      - alert: CodedVolumeFilesystemFailed
        expr: (max by (namespace, volume) (codedvolume_volume_unserved{reason=~"FilesystemFailed|FilesystemDamaged|MountFailed"}) == 1) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The filesystem on volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} has failed, or cannot be mounted.
          description: Run kubectl coded status -n {{ or $labels.claim_namespace $labels.namespace }} {{ or $labels.claim $labels.volume }}, which says what to do.
      - alert: CodedVolumeEngineReplaced
        expr: (max by (namespace, volume) (codedvolume_volume_recovery_attempts) > 0) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        labels: {severity: warning}
        annotations:
          summary: The pods of volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} were restarted, since its engine or its filesystem had failed.
          description: Run kubectl get events -n {{ or $labels.claim_namespace $labels.namespace }} --field-selector reason=ReplacingEngine.
      - alert: CodedVolumeEngineUpgradeStopped
        expr: max(codedvolume_engine_upgrade_stopped) == 1
        labels: {severity: warning}
        annotations:
          summary: An engine has failed with the new image, so the others keep their old one.
          description: Run kubectl coded status -A, which says what has failed and how to go on.
      - alert: CodedVolumeDamaged
        expr: (max by (namespace, volume) (codedvolume_volume_damaged_segments) > 0) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} has bad blocks that no repair has mended.
          description: Run kubectl coded status -n {{ or $labels.claim_namespace $labels.namespace }} {{ or $labels.claim $labels.volume }}, and bring back any shard that is Offline.
      - alert: CodedVolumeScrubOverdue
        expr: (time() - min by (namespace, volume) (codedvolume_volume_scrubbed_timestamp_seconds) > 14 * 86400) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} has not been scrubbed for two weeks.
          description: Run kubectl coded scrub -n {{ or $labels.claim_namespace $labels.namespace }} {{ or $labels.claim $labels.volume }}.
      - alert: CodedVolumeRepairsFailing
        expr: sum(increase(codedvolume_repair_failures_total[10m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Repairs keep failing.
          description: Run kubectl get events -A --field-selector reason=RepairFailed.
      - alert: CodedVolumeAgentDown
        expr: max by (node, path) (codedvolume_disk_up) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The agent of {{ $labels.path }} on node {{ $labels.node }} does not answer.
          description: Run kubectl coded doctor {{ $labels.node }}.
      - alert: CodedVolumeDiskSick
        # The window keeps it firing for a disk that flaps.
        expr: max by (node) (max_over_time(codedvolume_node_disk_trouble{reason!="DiskMissing"}[5m])) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A disk of node {{ $labels.node }} hangs, fails, is read-only or is a copy of another.
          description: Run kubectl coded doctor {{ $labels.node }}, and replace the disk.
      - alert: CodedVolumeDiskMissing
        expr: max by (node) (max_over_time(codedvolume_node_disk_trouble{reason="DiskMissing"}[1m])) == 1
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: A disk of node {{ $labels.node }} is not mounted.
          description: Run kubectl coded doctor {{ $labels.node }}, and mount the disk.
      - alert: CodedVolumeShardTroubled
        expr: (max by (namespace, volume, reason) (codedvolume_volume_troubled_shards) > 0) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A shard of volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} has the trouble {{ $labels.reason }}.
          description: Run kubectl coded status -n {{ or $labels.claim_namespace $labels.namespace }} {{ or $labels.claim $labels.volume }}.
      - alert: CodedVolumeDiskFilling
        expr: min by (node, path) (codedvolume_disk_free_bytes / codedvolume_disk_capacity_bytes) < 0.15
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Less than 15% of {{ $labels.path }} on node {{ $labels.node }} is free.
          description: Writes wait once it is nearly full. Grow it, or delete data.
      - alert: CodedVolumeSnapshotsRefused
        expr: (max by (namespace, volume) (codedvolume_volume_snapshots_refused) == 1) * on (namespace, volume) group_left (claim_namespace, claim) codedvolume:volume_claim
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The snapshots of volume {{ or $labels.claim_namespace $labels.namespace }}/{{ or $labels.claim $labels.volume }} have reached its maxSnapshotSpace.
          description: New ones are refused. Delete the oldest, or raise maxSnapshotSpace.
      - alert: CodedVolumeMisplaced
        # While shards move, they may be on their way.
        expr: max(codedvolume_misplaced_volumes) > 0 and sum(codedvolume_moves_running) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Shards share a node, or are outside their selectors or their spread, and none is moving.
          description: Run kubectl coded balance, which says what they wait for.
      - alert: CodedVolumeMovesFailing
        expr: sum(increase(codedvolume_moves_given_up_total[2h])) >= 3 and sum(increase(codedvolume_moves_finished_total[2h])) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Moves of shards keep being given up.
          description: Run kubectl coded balance, and see the volumes' events.
      - alert: CodedVolumeDrainBlocked
        expr: max by (node) (codedvolume_node_drain_blocked) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: A volume has kept node {{ $labels.node }} from being drained for 30 minutes.
          description: Run kubectl events -A --for node/{{ $labels.node }}, which names the volume and the reason.
      - alert: CodedVolumeFailoverHeld
        expr: max by (node) (codedvolume_node_failover_held) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} is unreachable, and its pods are not moved because many nodes are.
          description: Restore the kubelets' access to the API server. If the node is shut down, taint it node.kubernetes.io/out-of-service.
      - alert: CodedVolumeBackupOverdue
        expr: max by (claim_namespace, claim, schedule) (codedvolume_backup_overdue) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The backup or snapshot of claim {{ $labels.claim_namespace }}/{{ $labels.claim }} is overdue.
          description: Run kubectl describe backupschedule -n {{ $labels.claim_namespace }} {{ $labels.schedule }}.
      - alert: CodedVolumeBackupScheduleBlocked
        expr: max by (namespace, schedule) (codedvolume_backup_schedule_blocked) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: BackupSchedule {{ $labels.namespace }}/{{ $labels.schedule }} cannot run, or picks no claim.
          description: Run kubectl describe backupschedule -n {{ $labels.namespace }} {{ $labels.schedule }}.
      - alert: CodedVolumeBackupRepositoryNotReady
        expr: min by (repository) (codedvolume_backup_repository_ready) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: BackupRepository {{ $labels.repository }} does not answer, or does not open.
          description: Nothing is backed up to it or restored from it. Run kubectl describe backuprepository {{ $labels.repository }}.
      - alert: CodedVolumeBackupVerificationFailed
        expr: max by (claim_namespace, claim, repository) (codedvolume_backup_failed_verifications) > 0
        labels: {severity: critical}
        annotations:
          summary: A backup of claim {{ $labels.claim_namespace }}/{{ $labels.claim }} in repository {{ $labels.repository }} failed its verification.
          description: Run kubectl coded backup list -n {{ $labels.claim_namespace }} {{ $labels.claim }}. Backups share data, so make a new one and verify it.
      - alert: CodedVolumeManagerAbsent
        expr: absent(codedvolume_repair_failures_total)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No manager leads, or Prometheus does not scrape it.
          description: Nothing is attached, replaced or failed over without one. Run kubectl coded doctor.
