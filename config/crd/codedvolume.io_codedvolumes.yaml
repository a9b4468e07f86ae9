---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
    helm.sh/resource-policy: keep
  name: codedvolumes.codedvolume.io
spec:
  group: codedvolume.io
  names:
    kind: CodedVolume
    listKind: CodedVolumeList
    plural: codedvolumes
    shortNames:
    - cv
    singular: codedvolume
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.code
      name: Code
      type: string
    - jsonPath: .status.size
      name: Size
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.readyShards
      name: Shards
      type: string
    - jsonPath: .status.attachment.node
      name: Node
      type: string
    - jsonPath: .status.claim
      name: Claim
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=='Ready')].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          CodedVolume is a block volume whose bytes are erasure-coded over k+r nodes.
          Creating one gives a bound PersistentVolumeClaim of the same name.
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: CodedVolumeSpec is the volume that is asked for.
            properties:
              construction:
                default: AccessOptimal
                description: |-
                  Construction is the family of the code. AccessOptimal takes r=2 with k
                  from 2 to 14, or r=3 with k from 2 to 12. Long takes r=3 with k from 2 to
                  16. ReedSolomon takes r from 1 to 4 with k from 1 to 16, and has no cheap repair.
                  Where r is 1 no code has one, and the default gives ReedSolomon.
                enum:
                - AccessOptimal
                - Long
                - ReedSolomon
                type: string
              diskSelector:
                description: DiskSelector keeps shards on disks that have all these
                  tags.
                items:
                  maxLength: 63
                  pattern: ^[A-Za-z0-9]([A-Za-z0-9_.-]*[A-Za-z0-9])?$
                  type: string
                maxItems: 16
                type: array
                x-kubernetes-list-type: set
              encryption:
                description: Encryption has the volume encrypted at rest. It is chosen
                  when the volume is made.
                properties:
                  secretName:
                    description: |-
                      SecretName names a Secret whose key `passphrase` opens the volume. It is in the
                      CodedVolume's namespace or, for a volume that was made for a PVC, in the PVC's.
                    maxLength: 253
                    minLength: 1
                    type: string
                required:
                - secretName
                type: object
              failureDomain:
                description: |-
                  FailureDomain is a node label, such as topology.kubernetes.io/zone. Shards
                  spread evenly over its values, at most r to each, on nodes that have the
                  label. By default each node is a domain. After a change, rebalancing moves the shards.
                maxLength: 317
                type: string
              fromBackup:
                description: |-
                  FromBackup has the volume restored from a backup, with any code. The rules
                  for its size, fsType and sectorSize are those of a source.
                properties:
                  name:
                    description: |-
                      Name is that of a VolumeBackup in the CodedVolume's namespace or, for a volume that
                      was made for a PVC, in the PVC's.
                    maxLength: 253
                    minLength: 1
                    type: string
                required:
                - name
                type: object
              fsType:
                default: ext4
                description: FSType is the filesystem that is made at first use. A
                  Block volume ignores it.
                enum:
                - ext4
                - xfs
                type: string
                x-kubernetes-validations:
                - message: fsType cannot be changed
                  rule: self == oldSelf
              k:
                default: 4
                description: |-
                  K is the number of data shards. Any k shards give back the volume. Changing k, r,
                  construction, parityRepair or minWriteShards copies the volume to new shards while it serves.
                format: int32
                type: integer
              limits:
                description: Limits bounds the rate of the volume's reads and writes.
                  A change takes effect while it serves.
                properties:
                  bytesPerSecond:
                    anyOf:
                    - type: integer
                    - type: string
                    description: BytesPerSecond is the most bytes that are read and
                      written in a second, from 1Mi to 1Ti.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: bytesPerSecond must be a quantity from 1Mi to 1Ti,
                        such as 100Mi
                      rule: isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('1Mi'))
                        && !quantity(string(self)).isGreaterThan(quantity('1Ti'))
                  iops:
                    description: IOPS is the most reads and writes in a second, from
                      10 up. One of more than 1Mi counts once for each Mi.
                    format: int32
                    minimum: 10
                    type: integer
                type: object
              maxSnapshotSpace:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  MaxSnapshotSpace has new VolumeSnapshots refused while status.snapshotSpace is this much or more.
                  It deletes none and stops no write, so those that exist can grow past it. Backups and clones go on.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: maxSnapshotSpace must be a quantity of 1Mi or more, such
                    as 50Gi; leave it out for no cap
                  rule: isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('1Mi'))
              minWriteShards:
                description: |-
                  MinWriteShards is how many shards must be in reach for writes to go on,
                  from max(k, r+1) to k+r. The default is max(k+1, r+1), and max(k, 2) where r is 1.
                  With a failureDomain it is lowered as far as writes need to survive the loss of one
                  domain. status.minWriteShards has the value in use.
                format: int32
                type: integer
              nodeSelector:
                additionalProperties:
                  type: string
                description: NodeSelector keeps shards on nodes that have these labels.
                  After a change, rebalancing moves the others.
                maxProperties: 32
                type: object
              parityRepair:
                default: Optimal
                description: |-
                  ParityRepair is Optimal to rebuild a parity shard as cheaply as a data
                  shard, or Decode to rebuild it from k whole shards.
                enum:
                - Optimal
                - Decode
                type: string
              r:
                default: 2
                description: R is the number of parity shards, and so of lost nodes
                  that the volume survives.
                format: int32
                type: integer
              reclaimPolicy:
                default: Delete
                description: |-
                  ReclaimPolicy is Delete to free the data when the CodedVolume is deleted, by name or
                  with its namespace. With Retain the data passes to a CodedVolume in the operator's
                  namespace. The PV says the same. Deleting only the PVC frees nothing either way.
                enum:
                - Delete
                - Retain
                type: string
              repairDelay:
                default: 5m
                description: |-
                  RepairDelay is how long a node may be silent before its shard is rebuilt
                  elsewhere. A volume with no redundancy left waits 30s at most, unless the node is cordoned.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: repairDelay must be a duration in s, m and h, such as 30s,
                    5m or 1h30m
                  rule: self.matches('^([0-9]{1,5}([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                    <= duration('87600h')
              sectorSize:
                default: 4096
                description: |-
                  SectorSize is the device's logical sector size in bytes: 4096, or 512 for
                  software that needs it, such as SQL Server and virtual machines. A write
                  that covers only part of a 4096-byte block costs a read of that block.
                enum:
                - 512
                - 4096
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: sectorSize cannot be changed
                  rule: self == oldSelf
              size:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Size is the volume's capacity, from 16Mi to 16Ti. It is rounded up to a
                  multiple of 4096 bytes. It can grow, and cannot shrink.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: size must be a quantity from 16Mi to 16Ti, such as 10Gi
                  rule: isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('16Mi'))
                    && !quantity(string(self)).isGreaterThan(quantity('16Ti'))
              source:
                description: |-
                  Source makes the volume a copy of another, or of one of its snapshots. It
                  must be at least as large, and have the same fsType unless it is Block. Its
                  sectorSize must be the same, except that a filesystem can go from 4096 to 512.
                  A copy of an encrypted volume must be encrypted too.
                properties:
                  snapshotID:
                    description: SnapshotID is an ID from that volume's status.snapshots.
                      Without it, the volume is copied as it is now.
                    maxLength: 32
                    pattern: ^[0-9a-f]{32}$
                    type: string
                  volumeID:
                    description: VolumeID is the status.volumeID of a CodedVolume
                      in the same namespace.
                    maxLength: 32
                    pattern: ^[0-9a-f]{32}$
                    type: string
                required:
                - volumeID
                type: object
              volumeMode:
                default: Filesystem
                description: VolumeMode is Filesystem, or Block for a raw device.
                enum:
                - Filesystem
                - Block
                type: string
                x-kubernetes-validations:
                - message: volumeMode cannot be changed
                  rule: self == oldSelf
            required:
            - size
            type: object
            x-kubernetes-validations:
            - message: AccessOptimal takes r=2 with k from 2 to 14, or r=3 with k
                from 2 to 12; Long takes r=3 with k from 2 to 16; ReedSolomon takes
                r from 1 to 4 with k from 1 to 16
              rule: self.construction != 'AccessOptimal' || (self.k >= 2 && ((self.r
                == 2 && self.k <= 14) || (self.r == 3 && self.k <= 12))) || (self.r
                == 1 && self.k >= 1 && self.k <= 16)
            - message: Long takes r=3 with k from 2 to 16; AccessOptimal takes r=2
                with k from 2 to 14, or r=3 with k from 2 to 12; ReedSolomon takes
                r from 1 to 4 with k from 1 to 16
              rule: self.construction != 'Long' || (self.r == 3 && self.k >= 2 &&
                self.k <= 16)
            - message: ReedSolomon takes r from 1 to 4 with k from 1 to 16; AccessOptimal
                takes r=2 with k from 2 to 14, or r=3 with k from 2 to 12; Long takes
                r=3 with k from 2 to 16
              rule: self.construction != 'ReedSolomon' || (self.r >= 1 && self.r <=
                4 && self.k >= 1 && self.k <= 16)
            - fieldPath: .minWriteShards
              message: minWriteShards must lie between max(k, r+1) and k+r
              rule: '!has(self.minWriteShards) || (self.minWriteShards >= self.k &&
                self.minWriteShards > self.r && self.minWriteShards <= self.k + self.r)'
            - fieldPath: .size
              message: xfs needs a size of at least 300Mi
              rule: self.volumeMode == 'Block' || self.fsType != 'xfs' || !isQuantity(string(self.size))
                || !quantity(string(self.size)).isLessThan(quantity('300Mi'))
            - fieldPath: .source
              message: source cannot be changed
              rule: has(self.source) == has(oldSelf.source) && (!has(self.source)
                || self.source == oldSelf.source)
            - fieldPath: .fromBackup
              message: give source or fromBackup, not both
              rule: '!has(self.fromBackup) || !has(self.source)'
            - fieldPath: .fromBackup
              message: fromBackup cannot be changed
              rule: has(self.fromBackup) == has(oldSelf.fromBackup) && (!has(self.fromBackup)
                || self.fromBackup == oldSelf.fromBackup)
            - fieldPath: .encryption
              message: 'encryption cannot be turned on or off: copy the volume to
                a new one'
              rule: has(self.encryption) == has(oldSelf.encryption)
          status:
            description: CodedVolumeStatus is a volume's health, and the record of
              where its data is.
            properties:
              attachment:
                description: Attachment is the current engine, if there is one.
                properties:
                  background:
                    description: |-
                      Background is true of an engine that no pod has asked for. It takes or
                      drops snapshots, copies the source or the backup, changes the passphrase or frees garbage, and then stops.
                    type: boolean
                  epoch:
                    description: Epoch is the least epoch that the engine may take.
                    format: int64
                    type: integer
                  image:
                    description: Image is the one that the engine was last given.
                    type: string
                  node:
                    description: Node is where the engine runs.
                    type: string
                  pod:
                    description: Pod names the engine's pod, in the operator's namespace.
                    type: string
                  podUID:
                    description: PodUID is set once the pod has been made.
                    type: string
                  ready:
                    description: Ready is true once the engine's device may be used.
                    type: boolean
                  restarts:
                    description: Restarts counts how often the engine's container
                      was restarted under its mount, upgrades included.
                    format: int32
                    type: integer
                  upgrade:
                    description: Upgrade is set until the engine serves with the manager's
                      image.
                    properties:
                      message:
                        description: Message says the same for a person.
                        type: string
                      reason:
                        description: |-
                          Reason is Upgrading, Queued, UpgradeStopped, TurnedOff, NoHolder, AgentsUpgrading, Busy,
                          TooFewShards, NotServing or PreflightRefused.
                        type: string
                    required:
                    - message
                    - reason
                    type: object
                required:
                - epoch
                - node
                - pod
                type: object
              change:
                description: Change is set while the volume moves to a log of another
                  code.
                properties:
                  progress:
                    description: Progress says how far the copy has come.
                    properties:
                      bytesCopied:
                        description: BytesCopied is how much has been copied so far.
                        format: int64
                        type: integer
                      bytesLeft:
                        description: BytesLeft estimates how much is left. Writes
                          to the volume add to it.
                        format: int64
                        type: integer
                      bytesPerSecond:
                        description: BytesPerSecond is the recent pace of the copy.
                          It is 0 while that is unknown, or the copy stands still.
                        format: int64
                        type: integer
                      secondsLeft:
                        description: SecondsLeft is how long the rest takes at that
                          pace, if there is one.
                        format: int64
                        type: integer
                      updateTime:
                        description: UpdateTime is when these figures were taken.
                        format: date-time
                        type: string
                    required:
                    - bytesCopied
                    - bytesLeft
                    - bytesPerSecond
                    - updateTime
                    type: object
                  startTime:
                    description: StartTime is when the change began.
                    format: date-time
                    type: string
                  to:
                    description: To is the log that is being filled, and is to take
                      over.
                    properties:
                      construction:
                        description: Construction is the family of the code.
                        enum:
                        - AccessOptimal
                        - Long
                        - ReedSolomon
                        type: string
                      id:
                        description: ID names the log's shards on disks. That of a
                          volume's first log is the volumeID.
                        pattern: ^[0-9a-f]{32}$
                        type: string
                      k:
                        description: K is the number of data shards.
                        format: int32
                        type: integer
                      lastRepair:
                        description: LastRepair is its latest repair that rebuilt
                          anything.
                        properties:
                          bytesRebuilt:
                            description: BytesRebuilt is how much of the shard was
                              rebuilt.
                            format: int64
                            type: integer
                          bytesTransferred:
                            description: BytesTransferred is how much the helpers
                              sent for it.
                            format: int64
                            type: integer
                          completionTime:
                            description: CompletionTime is when it ended.
                            format: date-time
                            type: string
                          method:
                            description: Method is MSR, Decode or Copy.
                            enum:
                            - MSR
                            - Decode
                            - Copy
                            type: string
                          node:
                            description: Node rebuilt it.
                            type: string
                          path:
                            description: Path names that node's disk. It is empty
                              for the chart's dataDir.
                            type: string
                          shard:
                            description: Shard is the index of the shard that was
                              rebuilt.
                            format: int32
                            type: integer
                          startTime:
                            description: StartTime is when the repair began.
                            format: date-time
                            type: string
                        required:
                        - bytesRebuilt
                        - bytesTransferred
                        - completionTime
                        - method
                        - node
                        - shard
                        - startTime
                        type: object
                      minWriteShards:
                        description: MinWriteShards is how many of its shards a write
                          needs.
                        format: int32
                        type: integer
                      minWriteShardsNamed:
                        description: |-
                          MinWriteShardsNamed is set if the spec has named the log's minWriteShards. Only
                          then does a spec without that field ask for a change to the default.
                        type: boolean
                      observedEpoch:
                        description: ObservedEpoch is the highest epoch that one of
                          them has been seen to hold.
                        format: int64
                        type: integer
                      parityRepair:
                        description: ParityRepair says how a parity shard is rebuilt.
                        enum:
                        - Optimal
                        - Decode
                        type: string
                      provisioned:
                        description: Provisioned is true once every one of them has
                          been made.
                        type: boolean
                      r:
                        description: R is the number of parity shards.
                        format: int32
                        type: integer
                      revision:
                        description: Revision is 0 for the first log, and rises with
                          each change that is begun.
                        format: int64
                        type: integer
                      shards:
                        description: Shards lists its k+r shards in order.
                        items:
                          description: Shard is where one shard lives, and its state.
                          properties:
                            diskID:
                              description: |-
                                DiskID names the disk that was last seen to hold the shard. If that disk
                                turns up at another path or node, the shard follows it.
                              type: string
                            formerDisks:
                              description: FormerDisks says which disk keeps each
                                of those copies. It is left out if all are in their
                                node's dataDir.
                              items:
                                description: DiskReference names one disk of one node.
                                properties:
                                  node:
                                    description: Node has the disk.
                                    type: string
                                  path:
                                    description: Path is the disk's directory. It
                                      is empty for the chart's dataDir.
                                    type: string
                                required:
                                - node
                                type: object
                              type: array
                              x-kubernetes-list-type: atomic
                            formerNodes:
                              description: FormerNodes keep older copies of the shard
                                until this one is whole.
                              items:
                                type: string
                              type: array
                              x-kubernetes-list-type: set
                            index:
                              description: Index is the shard's number. The first
                                k hold data, the rest parity.
                              format: int32
                              type: integer
                            move:
                              description: Move is set while the shard moves to another
                                disk.
                              properties:
                                hinderedSince:
                                  description: HinderedSince is set if the move is
                                    given up unless that ends within two minutes of
                                    it.
                                  format: date-time
                                  type: string
                                maxBytesPerSecond:
                                  description: MaxBytesPerSecond is how fast the copy
                                    may gain on the shard. Without it, it is as fast
                                    as a repair.
                                  format: int64
                                  type: integer
                                message:
                                  description: Message says why the move does not
                                    advance, if it does not.
                                  type: string
                                node:
                                  description: Node is where the shard goes.
                                  type: string
                                path:
                                  description: Path names that node's disk. It is
                                    empty for the chart's dataDir.
                                  type: string
                                progress:
                                  description: Progress is set once the copy has begun.
                                  properties:
                                    bytesCopied:
                                      description: BytesCopied is how much the new
                                        disk has.
                                      format: int64
                                      type: integer
                                    bytesTotal:
                                      description: BytesTotal is how much the shard
                                        has now.
                                      format: int64
                                      type: integer
                                    updateTime:
                                      description: UpdateTime is when these figures
                                        were taken.
                                      format: date-time
                                      type: string
                                  required:
                                  - bytesCopied
                                  - bytesTotal
                                  - updateTime
                                  type: object
                                reason:
                                  description: Reason is Eviction, or why rebalancing
                                    moves the shard.
                                  type: string
                                stage:
                                  description: |-
                                    Stage is Copying, then Copied once the copy has caught up, and then Switching. From then on the
                                    shard's node is the new one, and its former copy counts until the new one is whole.
                                  enum:
                                  - Copying
                                  - Copied
                                  - Switching
                                  type: string
                                stageTime:
                                  description: StageTime is when that stage began.
                                  format: date-time
                                  type: string
                              required:
                              - node
                              - reason
                              - stage
                              - stageTime
                              type: object
                            node:
                              description: Node keeps the shard. It is empty for a
                                shard that adoption did not find.
                              type: string
                            offlineSince:
                              description: |-
                                OfflineSince is when the wait for the shard's agent began: when it stopped
                                answering or, if later, when the volume could be read again.
                              format: date-time
                              type: string
                            path:
                              description: Path names the node's disk that keeps the
                                shard. It is empty for the chart's dataDir.
                              type: string
                            progress:
                              description: Progress is set while the shard is being
                                rebuilt.
                              properties:
                                bytesPerSecond:
                                  description: BytesPerSecond is the recent pace of
                                    rebuilding. It is 0 while that is unknown.
                                  format: int64
                                  type: integer
                                bytesRebuilt:
                                  description: BytesRebuilt is how much has been rebuilt
                                    so far.
                                  format: int64
                                  type: integer
                                bytesTotal:
                                  description: BytesTotal estimates how much there
                                    is to rebuild in all.
                                  format: int64
                                  type: integer
                                bytesTransferred:
                                  description: BytesTransferred is how much the helpers
                                    have sent so far.
                                  format: int64
                                  type: integer
                                method:
                                  description: Method is MSR, Decode or Copy, once
                                    anything has been rebuilt.
                                  enum:
                                  - MSR
                                  - Decode
                                  - Copy
                                  type: string
                                updateTime:
                                  description: UpdateTime is when these figures were
                                    taken.
                                  format: date-time
                                  type: string
                              required:
                              - bytesPerSecond
                              - bytesRebuilt
                              - bytesTotal
                              - bytesTransferred
                              - updateTime
                              type: object
                            state:
                              description: State is Ready when the shard is complete
                                and current.
                              enum:
                              - Pending
                              - Ready
                              - Offline
                              - Blank
                              - CatchingUp
                              - Rebuilding
                              type: string
                            trouble:
                              description: Trouble is set while something is wrong
                                with the shard's disk, and for a while after.
                              properties:
                                endTime:
                                  description: |-
                                    EndTime is set once it has stopped showing. If it comes back within
                                    repairDelay, or a minute if that is longer, it counts as the same trouble.
                                  format: date-time
                                  type: string
                                message:
                                  description: Message gives the cause.
                                  type: string
                                reason:
                                  description: |-
                                    Reason is DiskMissing, DiskHung, DiskReadOnly, DiskFailing, DiskErrors,
                                    DiskCloned, RepairsFailing, CannotOpen or FormatTooNew.
                                  type: string
                                since:
                                  description: Since is when the trouble first showed.
                                    repairDelay counts from then.
                                  format: date-time
                                  type: string
                              required:
                              - message
                              - reason
                              - since
                              type: object
                          required:
                          - index
                          - state
                          type: object
                        maxItems: 20
                        type: array
                        x-kubernetes-list-map-keys:
                        - index
                        x-kubernetes-list-type: map
                    required:
                    - construction
                    - id
                    - k
                    - minWriteShards
                    - parityRepair
                    - r
                    - shards
                    type: object
                  withdrawn:
                    description: Withdrawn is set once the change is being taken back.
                    type: boolean
                required:
                - progress
                - startTime
                - to
                type: object
              claim:
                description: Claim is the namespace/name of the PersistentVolumeClaim
                  through which pods use the volume.
                maxLength: 317
                type: string
              code:
                description: Code is k+r and the construction that are in use, for
                  display.
                type: string
              conditions:
                description: Conditions are Ready, Redundant, Spread, Resized, Connected,
                  Intact, CodeCurrent, LimitsApplied, PassphraseCurrent, Restored
                  and SnapshotsAllowed.
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              encrypted:
                description: Encrypted says whether the volume's blocks are. It is
                  stored with the shards, and never changes.
                type: boolean
              formerClaim:
                description: FormerClaim takes the place of claim once that is deleted,
                  and the volume is retained.
                maxLength: 317
                type: string
              formerLog:
                description: FormerLog is the log that the volume has left, while
                  a backup or a copy still reads it.
                properties:
                  construction:
                    description: Construction is the family of the code.
                    enum:
                    - AccessOptimal
                    - Long
                    - ReedSolomon
                    type: string
                  id:
                    description: ID names the log's shards on disks. That of a volume's
                      first log is the volumeID.
                    pattern: ^[0-9a-f]{32}$
                    type: string
                  k:
                    description: K is the number of data shards.
                    format: int32
                    type: integer
                  lastRepair:
                    description: LastRepair is its latest repair that rebuilt anything.
                    properties:
                      bytesRebuilt:
                        description: BytesRebuilt is how much of the shard was rebuilt.
                        format: int64
                        type: integer
                      bytesTransferred:
                        description: BytesTransferred is how much the helpers sent
                          for it.
                        format: int64
                        type: integer
                      completionTime:
                        description: CompletionTime is when it ended.
                        format: date-time
                        type: string
                      method:
                        description: Method is MSR, Decode or Copy.
                        enum:
                        - MSR
                        - Decode
                        - Copy
                        type: string
                      node:
                        description: Node rebuilt it.
                        type: string
                      path:
                        description: Path names that node's disk. It is empty for
                          the chart's dataDir.
                        type: string
                      shard:
                        description: Shard is the index of the shard that was rebuilt.
                        format: int32
                        type: integer
                      startTime:
                        description: StartTime is when the repair began.
                        format: date-time
                        type: string
                    required:
                    - bytesRebuilt
                    - bytesTransferred
                    - completionTime
                    - method
                    - node
                    - shard
                    - startTime
                    type: object
                  minWriteShards:
                    description: MinWriteShards is how many of its shards a write
                      needs.
                    format: int32
                    type: integer
                  minWriteShardsNamed:
                    description: |-
                      MinWriteShardsNamed is set if the spec has named the log's minWriteShards. Only
                      then does a spec without that field ask for a change to the default.
                    type: boolean
                  observedEpoch:
                    description: ObservedEpoch is the highest epoch that one of them
                      has been seen to hold.
                    format: int64
                    type: integer
                  parityRepair:
                    description: ParityRepair says how a parity shard is rebuilt.
                    enum:
                    - Optimal
                    - Decode
                    type: string
                  provisioned:
                    description: Provisioned is true once every one of them has been
                      made.
                    type: boolean
                  r:
                    description: R is the number of parity shards.
                    format: int32
                    type: integer
                  revision:
                    description: Revision is 0 for the first log, and rises with each
                      change that is begun.
                    format: int64
                    type: integer
                  shards:
                    description: Shards lists its k+r shards in order.
                    items:
                      description: Shard is where one shard lives, and its state.
                      properties:
                        diskID:
                          description: |-
                            DiskID names the disk that was last seen to hold the shard. If that disk
                            turns up at another path or node, the shard follows it.
                          type: string
                        formerDisks:
                          description: FormerDisks says which disk keeps each of those
                            copies. It is left out if all are in their node's dataDir.
                          items:
                            description: DiskReference names one disk of one node.
                            properties:
                              node:
                                description: Node has the disk.
                                type: string
                              path:
                                description: Path is the disk's directory. It is empty
                                  for the chart's dataDir.
                                type: string
                            required:
                            - node
                            type: object
                          type: array
                          x-kubernetes-list-type: atomic
                        formerNodes:
                          description: FormerNodes keep older copies of the shard
                            until this one is whole.
                          items:
                            type: string
                          type: array
                          x-kubernetes-list-type: set
                        index:
                          description: Index is the shard's number. The first k hold
                            data, the rest parity.
                          format: int32
                          type: integer
                        move:
                          description: Move is set while the shard moves to another
                            disk.
                          properties:
                            hinderedSince:
                              description: HinderedSince is set if the move is given
                                up unless that ends within two minutes of it.
                              format: date-time
                              type: string
                            maxBytesPerSecond:
                              description: MaxBytesPerSecond is how fast the copy
                                may gain on the shard. Without it, it is as fast as
                                a repair.
                              format: int64
                              type: integer
                            message:
                              description: Message says why the move does not advance,
                                if it does not.
                              type: string
                            node:
                              description: Node is where the shard goes.
                              type: string
                            path:
                              description: Path names that node's disk. It is empty
                                for the chart's dataDir.
                              type: string
                            progress:
                              description: Progress is set once the copy has begun.
                              properties:
                                bytesCopied:
                                  description: BytesCopied is how much the new disk
                                    has.
                                  format: int64
                                  type: integer
                                bytesTotal:
                                  description: BytesTotal is how much the shard has
                                    now.
                                  format: int64
                                  type: integer
                                updateTime:
                                  description: UpdateTime is when these figures were
                                    taken.
                                  format: date-time
                                  type: string
                              required:
                              - bytesCopied
                              - bytesTotal
                              - updateTime
                              type: object
                            reason:
                              description: Reason is Eviction, or why rebalancing
                                moves the shard.
                              type: string
                            stage:
                              description: |-
                                Stage is Copying, then Copied once the copy has caught up, and then Switching. From then on the
                                shard's node is the new one, and its former copy counts until the new one is whole.
                              enum:
                              - Copying
                              - Copied
                              - Switching
                              type: string
                            stageTime:
                              description: StageTime is when that stage began.
                              format: date-time
                              type: string
                          required:
                          - node
                          - reason
                          - stage
                          - stageTime
                          type: object
                        node:
                          description: Node keeps the shard. It is empty for a shard
                            that adoption did not find.
                          type: string
                        offlineSince:
                          description: |-
                            OfflineSince is when the wait for the shard's agent began: when it stopped
                            answering or, if later, when the volume could be read again.
                          format: date-time
                          type: string
                        path:
                          description: Path names the node's disk that keeps the shard.
                            It is empty for the chart's dataDir.
                          type: string
                        progress:
                          description: Progress is set while the shard is being rebuilt.
                          properties:
                            bytesPerSecond:
                              description: BytesPerSecond is the recent pace of rebuilding.
                                It is 0 while that is unknown.
                              format: int64
                              type: integer
                            bytesRebuilt:
                              description: BytesRebuilt is how much has been rebuilt
                                so far.
                              format: int64
                              type: integer
                            bytesTotal:
                              description: BytesTotal estimates how much there is
                                to rebuild in all.
                              format: int64
                              type: integer
                            bytesTransferred:
                              description: BytesTransferred is how much the helpers
                                have sent so far.
                              format: int64
                              type: integer
                            method:
                              description: Method is MSR, Decode or Copy, once anything
                                has been rebuilt.
                              enum:
                              - MSR
                              - Decode
                              - Copy
                              type: string
                            updateTime:
                              description: UpdateTime is when these figures were taken.
                              format: date-time
                              type: string
                          required:
                          - bytesPerSecond
                          - bytesRebuilt
                          - bytesTotal
                          - bytesTransferred
                          - updateTime
                          type: object
                        state:
                          description: State is Ready when the shard is complete and
                            current.
                          enum:
                          - Pending
                          - Ready
                          - Offline
                          - Blank
                          - CatchingUp
                          - Rebuilding
                          type: string
                        trouble:
                          description: Trouble is set while something is wrong with
                            the shard's disk, and for a while after.
                          properties:
                            endTime:
                              description: |-
                                EndTime is set once it has stopped showing. If it comes back within
                                repairDelay, or a minute if that is longer, it counts as the same trouble.
                              format: date-time
                              type: string
                            message:
                              description: Message gives the cause.
                              type: string
                            reason:
                              description: |-
                                Reason is DiskMissing, DiskHung, DiskReadOnly, DiskFailing, DiskErrors,
                                DiskCloned, RepairsFailing, CannotOpen or FormatTooNew.
                              type: string
                            since:
                              description: Since is when the trouble first showed.
                                repairDelay counts from then.
                              format: date-time
                              type: string
                          required:
                          - message
                          - reason
                          - since
                          type: object
                      required:
                      - index
                      - state
                      type: object
                    maxItems: 20
                    type: array
                    x-kubernetes-list-map-keys:
                    - index
                    x-kubernetes-list-type: map
                required:
                - construction
                - id
                - k
                - minWriteShards
                - parityRepair
                - r
                - shards
                type: object
              grantedEpoch:
                description: GrantedEpoch is the highest epoch that an engine has
                  been allowed to take.
                format: int64
                type: integer
              initialized:
                description: |-
                  Initialized is true once the volume has been handed to a node. From then
                  on it is never formatted, or overwritten from its source or its backup.
                type: boolean
              lastRepair:
                description: LastRepair is the latest repair that rebuilt anything.
                properties:
                  bytesRebuilt:
                    description: BytesRebuilt is how much of the shard was rebuilt.
                    format: int64
                    type: integer
                  bytesTransferred:
                    description: BytesTransferred is how much the helpers sent for
                      it.
                    format: int64
                    type: integer
                  completionTime:
                    description: CompletionTime is when it ended.
                    format: date-time
                    type: string
                  method:
                    description: Method is MSR, Decode or Copy.
                    enum:
                    - MSR
                    - Decode
                    - Copy
                    type: string
                  node:
                    description: Node rebuilt it.
                    type: string
                  path:
                    description: Path names that node's disk. It is empty for the
                      chart's dataDir.
                    type: string
                  shard:
                    description: Shard is the index of the shard that was rebuilt.
                    format: int32
                    type: integer
                  startTime:
                    description: StartTime is when the repair began.
                    format: date-time
                    type: string
                required:
                - bytesRebuilt
                - bytesTransferred
                - completionTime
                - method
                - node
                - shard
                - startTime
                type: object
              log:
                description: Log is the log in use, with its code. The spec has the
                  code that is wanted.
                properties:
                  construction:
                    description: Construction is the family of the code.
                    enum:
                    - AccessOptimal
                    - Long
                    - ReedSolomon
                    type: string
                  id:
                    description: ID names the log's shards on disks. That of a volume's
                      first log is the volumeID.
                    pattern: ^[0-9a-f]{32}$
                    type: string
                  k:
                    description: K is the number of data shards.
                    format: int32
                    type: integer
                  minWriteShardsNamed:
                    description: |-
                      MinWriteShardsNamed is set if the spec has named the log's minWriteShards. Only
                      then does a spec without that field ask for a change to the default.
                    type: boolean
                  parityRepair:
                    description: ParityRepair says how a parity shard is rebuilt.
                    enum:
                    - Optimal
                    - Decode
                    type: string
                  r:
                    description: R is the number of parity shards.
                    format: int32
                    type: integer
                  revision:
                    description: Revision is 0 for the first log, and rises with each
                      change that is begun.
                    format: int64
                    type: integer
                required:
                - construction
                - id
                - k
                - parityRepair
                - r
                type: object
              lostBytes:
                description: |-
                  LostBytes is how much of the volume is beyond decoding. Reading those bytes fails,
                  and writing or discarding them heals.
                format: int64
                type: integer
              lostRanges:
                description: LostRanges lists the first of them, in order.
                items:
                  description: ByteRange is a range of a volume's bytes.
                  properties:
                    lengthBytes:
                      description: LengthBytes is its length.
                      format: int64
                      type: integer
                    offsetBytes:
                      description: OffsetBytes is where it starts.
                      format: int64
                      type: integer
                  required:
                  - lengthBytes
                  - offsetBytes
                  type: object
                maxItems: 128
                type: array
                x-kubernetes-list-type: atomic
              minWriteShards:
                description: MinWriteShards is how many shards a write needs, in the
                  log in use.
                format: int32
                type: integer
              observedEpoch:
                description: ObservedEpoch is the highest epoch that an agent has
                  been seen to hold.
                format: int64
                type: integer
              phase:
                description: Phase is Pending, Healthy, Degraded, Repairing or Unavailable.
                enum:
                - Pending
                - Healthy
                - Degraded
                - Repairing
                - Unavailable
                type: string
              provisioned:
                description: |-
                  Provisioned is true once every shard has been made. From then on a
                  missing shard is only ever rebuilt from the others.
                type: boolean
              pvReclaimPolicy:
                description: |-
                  PVReclaimPolicy is what the volume's PV last said. If it is Retain, deleting the
                  namespace keeps the data, whatever the spec says. A volume made for a PVC has none.
                enum:
                - Delete
                - Retain
                type: string
              readyShards:
                description: ReadyShards is the number of Ready shards out of k+r,
                  for display.
                type: string
              recovery:
                description: Recovery is set after an engine or the filesystem has
                  failed under a pod.
                properties:
                  attempts:
                    description: |-
                      Attempts counts the engines that the manager has replaced. It is
                      forgotten once the volume is served and the last is an hour old.
                    format: int32
                    type: integer
                  checkFilesystem:
                    description: |-
                      CheckFilesystem is true from when the filesystem fails until it has been
                      checked in full and mounted again, on any node.
                    type: boolean
                  lastAttemptTime:
                    description: LastAttemptTime is when the last of them was replaced.
                    format: date-time
                    type: string
                  strandedPods:
                    description: |-
                      StrandedPods has the UIDs of pods that still hold the mount of an engine
                      that has ended, and that no controller would replace.
                    items:
                      description: |-
                        UID is a type that holds unique ID values, including UUIDs.  Because we
                        don't ONLY use UUIDs, this is an alias to string.  Being a type captures
                        intent and helps make sure that UIDs and names do not get conflated.
                      type: string
                    maxItems: 16
                    type: array
                    x-kubernetes-list-type: set
                type: object
              requestedNode:
                description: RequestedNode is the node that Kubernetes wants the volume
                  attached to.
                type: string
              restore:
                description: Restore is set from the moment that a volume with a fromBackup
                  is placed.
                properties:
                  backupID:
                    description: BackupID names the backup there. It is chosen with
                      the volume's ID, and never changes.
                    type: string
                  completionTime:
                    description: CompletionTime is set once the volume has all of
                      the backup, and no longer needs it.
                    format: date-time
                    type: string
                  failures:
                    description: Failures counts the attempts that have failed since
                      the last progress.
                    format: int32
                    type: integer
                  lastFailure:
                    description: LastFailure says why the last of them did.
                    type: string
                  namespace:
                    description: Namespace is the one that the backup was made from.
                      It is empty if that volume had no cluster.
                    type: string
                  progress:
                    description: Progress is estimated from the size of the shards.
                    properties:
                      doneBytes:
                        description: DoneBytes of TotalBytes are finished. Both count
                          the volume's bytes.
                        format: int64
                        type: integer
                      totalBytes:
                        description: TotalBytes is what has changed since the last
                          backup, or all that a backup holds.
                        format: int64
                        type: integer
                    required:
                    - doneBytes
                    - totalBytes
                    type: object
                  repositoryName:
                    description: RepositoryName names the backup's BackupRepository.
                    type: string
                  retryTime:
                    description: RetryTime is the earliest time for the attempt after
                      that one.
                    format: date-time
                    type: string
                required:
                - backupID
                - progress
                - repositoryName
                type: object
              scrub:
                description: Scrub is the latest scrub that the annotation codedvolume.io/scrub
                  asked for.
                properties:
                  completionTime:
                    description: CompletionTime is set once no result is Pending.
                    format: date-time
                    type: string
                  request:
                    description: Request is the value of the annotation that asked
                      for it.
                    type: string
                  results:
                    description: |-
                      Results go by shard. A Damaged shard is repaired without further ado. An
                      Unchecked one was not Ready, went away, or could not be read to its end.
                    items:
                      description: ScrubResult is what a scrub says of one shard.
                      enum:
                      - Pending
                      - Sound
                      - Damaged
                      - Unchecked
                      type: string
                    maxItems: 20
                    type: array
                    x-kubernetes-list-type: atomic
                  startTime:
                    description: StartTime is when the scrub began.
                    format: date-time
                    type: string
                required:
                - request
                - results
                - startTime
                type: object
              secretVersion:
                description: |-
                  SecretVersion is the last resourceVersion of the volume's Secret whose passphrase was seen
                  to be the only one that opens it. Once it is that of an edit, the old passphrase can go.
                type: string
              sectorSize:
                description: SectorSize is that of the device. It is stored with the
                  shards, and never changes.
                format: int32
                type: integer
              shards:
                description: Shards lists the k+r shards of the log in use, in order.
                items:
                  description: Shard is where one shard lives, and its state.
                  properties:
                    diskID:
                      description: |-
                        DiskID names the disk that was last seen to hold the shard. If that disk
                        turns up at another path or node, the shard follows it.
                      type: string
                    formerDisks:
                      description: FormerDisks says which disk keeps each of those
                        copies. It is left out if all are in their node's dataDir.
                      items:
                        description: DiskReference names one disk of one node.
                        properties:
                          node:
                            description: Node has the disk.
                            type: string
                          path:
                            description: Path is the disk's directory. It is empty
                              for the chart's dataDir.
                            type: string
                        required:
                        - node
                        type: object
                      type: array
                      x-kubernetes-list-type: atomic
                    formerNodes:
                      description: FormerNodes keep older copies of the shard until
                        this one is whole.
                      items:
                        type: string
                      type: array
                      x-kubernetes-list-type: set
                    index:
                      description: Index is the shard's number. The first k hold data,
                        the rest parity.
                      format: int32
                      type: integer
                    move:
                      description: Move is set while the shard moves to another disk.
                      properties:
                        hinderedSince:
                          description: HinderedSince is set if the move is given up
                            unless that ends within two minutes of it.
                          format: date-time
                          type: string
                        maxBytesPerSecond:
                          description: MaxBytesPerSecond is how fast the copy may
                            gain on the shard. Without it, it is as fast as a repair.
                          format: int64
                          type: integer
                        message:
                          description: Message says why the move does not advance,
                            if it does not.
                          type: string
                        node:
                          description: Node is where the shard goes.
                          type: string
                        path:
                          description: Path names that node's disk. It is empty for
                            the chart's dataDir.
                          type: string
                        progress:
                          description: Progress is set once the copy has begun.
                          properties:
                            bytesCopied:
                              description: BytesCopied is how much the new disk has.
                              format: int64
                              type: integer
                            bytesTotal:
                              description: BytesTotal is how much the shard has now.
                              format: int64
                              type: integer
                            updateTime:
                              description: UpdateTime is when these figures were taken.
                              format: date-time
                              type: string
                          required:
                          - bytesCopied
                          - bytesTotal
                          - updateTime
                          type: object
                        reason:
                          description: Reason is Eviction, or why rebalancing moves
                            the shard.
                          type: string
                        stage:
                          description: |-
                            Stage is Copying, then Copied once the copy has caught up, and then Switching. From then on the
                            shard's node is the new one, and its former copy counts until the new one is whole.
                          enum:
                          - Copying
                          - Copied
                          - Switching
                          type: string
                        stageTime:
                          description: StageTime is when that stage began.
                          format: date-time
                          type: string
                      required:
                      - node
                      - reason
                      - stage
                      - stageTime
                      type: object
                    node:
                      description: Node keeps the shard. It is empty for a shard that
                        adoption did not find.
                      type: string
                    offlineSince:
                      description: |-
                        OfflineSince is when the wait for the shard's agent began: when it stopped
                        answering or, if later, when the volume could be read again.
                      format: date-time
                      type: string
                    path:
                      description: Path names the node's disk that keeps the shard.
                        It is empty for the chart's dataDir.
                      type: string
                    progress:
                      description: Progress is set while the shard is being rebuilt.
                      properties:
                        bytesPerSecond:
                          description: BytesPerSecond is the recent pace of rebuilding.
                            It is 0 while that is unknown.
                          format: int64
                          type: integer
                        bytesRebuilt:
                          description: BytesRebuilt is how much has been rebuilt so
                            far.
                          format: int64
                          type: integer
                        bytesTotal:
                          description: BytesTotal estimates how much there is to rebuild
                            in all.
                          format: int64
                          type: integer
                        bytesTransferred:
                          description: BytesTransferred is how much the helpers have
                            sent so far.
                          format: int64
                          type: integer
                        method:
                          description: Method is MSR, Decode or Copy, once anything
                            has been rebuilt.
                          enum:
                          - MSR
                          - Decode
                          - Copy
                          type: string
                        updateTime:
                          description: UpdateTime is when these figures were taken.
                          format: date-time
                          type: string
                      required:
                      - bytesPerSecond
                      - bytesRebuilt
                      - bytesTotal
                      - bytesTransferred
                      - updateTime
                      type: object
                    state:
                      description: State is Ready when the shard is complete and current.
                      enum:
                      - Pending
                      - Ready
                      - Offline
                      - Blank
                      - CatchingUp
                      - Rebuilding
                      type: string
                    trouble:
                      description: Trouble is set while something is wrong with the
                        shard's disk, and for a while after.
                      properties:
                        endTime:
                          description: |-
                            EndTime is set once it has stopped showing. If it comes back within
                            repairDelay, or a minute if that is longer, it counts as the same trouble.
                          format: date-time
                          type: string
                        message:
                          description: Message gives the cause.
                          type: string
                        reason:
                          description: |-
                            Reason is DiskMissing, DiskHung, DiskReadOnly, DiskFailing, DiskErrors,
                            DiskCloned, RepairsFailing, CannotOpen or FormatTooNew.
                          type: string
                        since:
                          description: Since is when the trouble first showed. repairDelay
                            counts from then.
                          format: date-time
                          type: string
                      required:
                      - message
                      - reason
                      - since
                      type: object
                  required:
                  - index
                  - state
                  type: object
                maxItems: 20
                type: array
                x-kubernetes-list-map-keys:
                - index
                x-kubernetes-list-type: map
              size:
                anyOf:
                - type: integer
                - type: string
                description: Size is the last spec.size that was granted.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              snapshotSpace:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  SnapshotSpace is what the snapshots keep beyond the volume's live data, before coding: the disks hold
                  (k+r)/k times as much. It goes in whole MiB, and may lag by a sixteenth while the volume is attached.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              snapshots:
                description: Snapshots lists those that exist, and those that are
                  being taken.
                items:
                  description: Snapshot is a past state of a volume, which its shards
                    keep.
                  properties:
                    creationTime:
                      description: CreationTime is set once the snapshot has been
                        taken.
                      format: date-time
                      type: string
                    deleted:
                      description: Deleted has the snapshot dropped, once no volume
                        is being copied from it.
                      type: boolean
                    id:
                      description: ID names the snapshot on disks.
                      pattern: ^[0-9a-f]{32}$
                      type: string
                    name:
                      description: Name is the one that CSI gave it. It is empty for
                        a clone's snapshot, a backup's, and one that adoption found.
                      maxLength: 253
                      type: string
                    repository:
                      description: |-
                        Repository names the BackupRepository that it was taken for. The manager drops such a
                        snapshot once no backup needs it, and it never keeps a deleted volume.
                      maxLength: 253
                      type: string
                    sizeBytes:
                      description: SizeBytes is the volume's capacity at that time.
                      format: int64
                      type: integer
                  required:
                  - id
                  type: object
                maxItems: 64
                type: array
                x-kubernetes-list-map-keys:
                - id
                x-kubernetes-list-type: map
              specRetained:
                description: |-
                  SpecRetained is set once spec.reclaimPolicy has been Retain. Only then is Delete taken for a
                  change of mind, and not for a default that came back after a rollback dropped both fields.
                type: boolean
              takeBack:
                description: TakeBack says whether the CSI driver may delete a copy
                  whose source is gone.
                properties:
                  allowed:
                    description: Allowed is true if the shards show that no engine
                      has ever had the volume.
                    type: boolean
                  message:
                    description: Message says why the volume may hold data.
                    type: string
                  request:
                    description: Request is the value of the annotation that asked.
                    type: string
                required:
                - request
                type: object
              volumeID:
                description: VolumeID names the volume in certificates, in backups
                  and to CSI, and its first log on disks. It never changes.
                pattern: ^[0-9a-f]{32}$
                type: string
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - fieldPath: .spec.size
          message: 'a volume cannot shrink: size must be at least status.size'
          rule: '!has(self.status) || !has(self.status.size) || !isQuantity(string(self.spec.size))
            || !quantity(string(self.spec.size)).isLessThan(quantity(string(self.status.size)))'
    selectableFields:
    - jsonPath: .status.volumeID
    - jsonPath: .status.claim
    served: true
    storage: true
    subresources:
      status: {}
