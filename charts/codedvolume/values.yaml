# The image of the manager, the CSI driver, the agents and the engines.
image:
  repository: codedvolume/codedvolume
  tag: dev
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The directory on each storage node that keeps its shards. Mount the disk there.
# Changing it later leaves every shard behind. A StorageNode's spec.disks adds further disks.
dataDir: /var/lib/codedvolume
# The kubelet's root directory.
kubeletDir: /var/lib/kubelet

# How much of its disk each agent leaves free for others, as a percentage or a size such as 10Gi.
keepFree:
  # Where dataDir is on the root disk, or on any that is not mounted right there. By default a kubelet
  # evicts pods once 15% or less is free.
  shared: 16%
  # Where a disk is mounted at dataDir.
  dedicated: 0

# How much of a disk may be promised to volumes. 100 turns thin provisioning off.
overcommitPercent: 200

# The newest stored format that volumes may rise to. 0 is the newest that this build knows. Set it to the
# earlier release's during an upgrade to keep the way back open. It never lowers a volume's version.
maxFormatVersion: 0

repair:
  # How many shards a node rebuilds at once.
  perNode: 2
  # The most that a node's repairs fetch in a second, such as 100Mi. Empty is 48Mi while volumes
  # are busy, and otherwise no limit.
  bytesPerSecond: ""

rebalance:
  # Move shards to even out the disks, to spread them over failure domains, and to follow changed selectors.
  enabled: true
  # How many shards move at once in the cluster. A disk takes part in two moves at most.
  concurrency: 4
  # How fast each is copied, beyond what is written to it meanwhile.
  bytesPerSecond: 16Mi

# Move the shards off a node when it is cordoned, and hold its drain until they have moved. Set it where
# an upgrade replaces nodes together with their disks.
evictOnCordon: false

failover:
  # Force-delete a volume's consumer when its node is unreachable, so that it can run elsewhere.
  enabled: true

# An agent runs on each node that matches nodeSelector and whose taints are tolerated.
agent:
  nodeSelector: {}
  tolerations: []
  resources:
    requests: {cpu: 50m, memory: 128Mi}

engine:
  # Move running engines to a new image, one at a time. Each pauses its volume's I/O for a moment.
  liveUpgrade: true
  # Each engine's memory for pages of its block map. 1Mi holds those of 1Gi that was written at random.
  # Beyond that, a random read costs two. An engine takes it up when it next starts.
  mapCache: 32Mi
  # Give it no memory limit below 512Mi, or 1Gi with more than 8Gi written at random. That leaves room for writes that are
  # not durable yet, and for a change of code. See "Memory limits" in docs/install.md.
  resources:
    requests: {cpu: 50m, memory: 128Mi}
  # The container that keeps the device while the engine restarts. It takes 48Mi as it starts, and 32Mi for those writes.
  # If it is killed, the pod that uses the volume is restarted, so give it no limit below 96Mi.
  holderResources:
    requests: {cpu: 5m, memory: 64Mi}

# The pods that upload and verify backups.
backups:
  # How many run at once in the cluster.
  concurrency: 4
  # By default each requests 100m and 256Mi, and has a memory limit that grows with its volume.
  resources: {}

manager:
  replicas: 2
  resources:
    requests: {cpu: 20m, memory: 64Mi}

csiController:
  replicas: 1

# Where the manager and the CSI controller run. They prefer control-plane nodes if they may.
controlPlane:
  nodeSelector: {}
  tolerations:
    - {key: node-role.kubernetes.io/control-plane, operator: Exists, effect: NoSchedule}

# Where volumes can be mounted.
csiNode:
  nodeSelector: {}
  tolerations:
    - operator: Exists

sidecars:
  provisioner:
    image: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
  attacher:
    image: registry.k8s.io/sig-storage/csi-attacher:v4.13.1
  resizer:
    image: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
  snapshotter:
    image: registry.k8s.io/sig-storage/csi-snapshotter:v8.7.1
  registrar:
    image: registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.17.0

priorityClassName:
  # Agents, engines and the CSI node plugin, which must outlast the pods that use them.
  node: system-node-critical
  controlPlane: system-cluster-critical

resourceQuota:
  # GKE admits pods of the two system priority classes only where a quota names them. This one limits nothing.
  enabled: true

# The SELinux type of the agents and the CSI registrar, which use directories of the node. Nodes without SELinux ignore it.
seLinuxType: spc_t

# Let OpenShift choose user IDs, and grant the node pods an SCC: true, false, or auto to look for its API.
openshift: auto

# The StorageClass named codedvolume. An upgrade that changes it affects only the volumes made afterwards.
storageClass:
  default: false
  reclaimPolicy: Delete
  # Fields of a CodedVolume's spec, such as k, r, failureDomain and encryption.secretName.
  parameters: {}

storageCapacity:
  # Report each StorageClass's capacity. The scheduler then holds back a pod whose claim is
  # WaitForFirstConsumer, and does not fit.
  enabled: true

snapshots:
  # Serve VolumeSnapshots. Until the cluster has their CRDs, the sidecar only waits for them, and says so in its log.
  enabled: true

networkPolicy:
  # Let only the operator's own pods reach agents.
  enabled: false
  # With that, let only these peers of a NetworkPolicy reach engines, and only for their metrics.
  engineMetricsFrom: []

monitoring:
  # These two need the Prometheus Operator's CRDs.
  serviceMonitor: false
  alerts: false
  # A ConfigMap with the label that Grafana's sidecar looks for.
  dashboard: false
  # Labels for all three, such as the one that your Prometheus selects by.
  labels: {}
  # The name of a Secret in this namespace. Engines then give their metrics only to callers that bear its
  # key `token`, as the ServiceMonitor does, and to nobody while it is missing.
  engineTokenSecret: ""

crds:
  # They are upgraded with the chart, and survive its removal.
  install: true
