# What the product claims to Kubernetes' storage suite. It is a Go template, which each part fills in.
StorageClass: {FromExistingClassName: "{{.Class}}"}
SnapshotClass: {FromExistingClassName: codedvolume}
DriverInfo:
  Name: codedvolume.io
  # XFS needs 300Mi.
  SupportedSizeRange: {Min: 512Mi, Max: 16Ti}
  MaxFileSize: 104857600
  SupportedFsType: {"": {}, ext4: {}, xfs: {}}
  SupportedMountOption: {noatime: {}, nodiratime: {}, nosuid: {}}
  StressTestOptions: {NumPods: 4, NumRestarts: 3}
  VolumeSnapshotStressTestOptions: {NumPods: 2, NumSnapshots: 4}
  Capabilities:
    persistence: true
    block: true
    fsGroup: true
    exec: true
    multipods: true
    multiplePVsSameID: true
    readWriteOncePod: true
    snapshotDataSource: true
    pvcDataSource: true
    controllerExpansion: true
    nodeExpansion: true
    onlineExpansion: true
    offlineExpansion: true
    capacity: true
    # Every node reaches every volume, so the driver reports no topology.
    topology: false
