---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
    helm.sh/resource-policy: keep
  name: storagenodes.codedvolume.io
spec:
  group: codedvolume.io
  names:
    kind: StorageNode
    listKind: StorageNodeList
    plural: storagenodes
    singular: storagenode
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=='Ready')].status
      name: Ready
      type: string
    - jsonPath: .status.shards
      name: Shards
      type: integer
    - jsonPath: .status.free
      name: Free
      type: string
    - jsonPath: .status.capacity
      name: Capacity
      type: string
    - jsonPath: .spec.evict
      name: Evict
      type: boolean
    - jsonPath: .status.promised
      name: Promised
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
          StorageNode is a node that keeps shards. The manager makes one, with the
          node's name, for each node that qualifies, and runs an agent for each of its disks.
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
            description: StorageNodeSpec is what an administrator asks of a node.
            properties:
              discardOrphans:
                description: DiscardOrphans lists the volume IDs of orphans to delete
                  from this node, for good.
                items:
                  pattern: ^[0-9a-f]{32}$
                  type: string
                maxItems: 256
                type: array
                x-kubernetes-list-type: set
              disks:
                description: |-
                  Disks lists the node's disks beside the chart's dataDir. Each gets an agent of its own.
                  One that is taken off the list hands over its shards first.
                items:
                  description: Disk is a directory of a node in which an agent of
                    its own keeps shards.
                  properties:
                    evict:
                      description: Evict copies the disk's shards to other disks,
                        and keeps new ones away.
                      type: boolean
                    forgetDisk:
                      description: |-
                        ForgetDisk, if it equals the diskID in the disk's status, stops the wait for that
                        disk. The agent then uses whatever filesystem the directory is on.
                      maxLength: 32
                      type: string
                    path:
                      description: |-
                        Path is the directory, usually where the disk is mounted. It must exist.
                        If it is the chart's dataDir, the entry describes that disk, which needs none otherwise.
                      maxLength: 255
                      type: string
                      x-kubernetes-validations:
                      - message: path must be an absolute directory such as /mnt/nvme1,
                          of letters, digits and _.:@+=-, with no . or .. in it and
                          no doubled or trailing slash
                        rule: self.matches('^(/[A-Za-z0-9_.:@+=-]+)+$') && !self.matches('/[.][.]?(/|$)')
                      - message: 'path must not be a device or one of the system''s
                          directories: mount the disk at a directory such as /mnt/nvme1,
                          and give that'
                        rule: self.startsWith('/usr/local/') || !self.matches('^/((bin|boot|dev|etc|lib|lib32|lib64|proc|run|sbin|sys|usr|var/run|var/lib/(containerd|docker|etcd|kubelet))(/|$)|(home|root|tmp|var|var/lib|var/log)$)')
                    tags:
                      description: Tags are what a volume's diskSelector chooses disks
                        by.
                      items:
                        maxLength: 63
                        pattern: ^[A-Za-z0-9]([A-Za-z0-9_.-]*[A-Za-z0-9])?$
                        type: string
                      maxItems: 16
                      type: array
                      x-kubernetes-list-type: set
                    unschedulable:
                      description: Unschedulable keeps new shards away. Those that
                        are there stay.
                      type: boolean
                  required:
                  - path
                  type: object
                maxItems: 32
                type: array
                x-kubernetes-list-map-keys:
                - path
                x-kubernetes-list-type: map
              evict:
                description: Evict copies the node's shards to other nodes, and keeps
                  new ones away.
                type: boolean
              forgetDisk:
                description: |-
                  ForgetDisk, if it equals the diskID of any of the node's disks, stops the wait for that disk. The
                  agent then uses whatever filesystem the directory is on.
                maxLength: 32
                type: string
              unschedulable:
                description: Unschedulable keeps new shards away. Those that are there
                  stay.
                type: boolean
            type: object
          status:
            description: StorageNodeStatus is what a node's agents last reported,
              and what they still owe.
            properties:
              acceptsShards:
                description: |-
                  AcceptsShards is false while no new shard would be placed here: the node is away, full,
                  cordoned or closed by its spec, or no longer matches the agents' selector and tolerations.
                type: boolean
              capacity:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Capacity is the size of the filesystems of the disks that are ready, less KeptFree.
                  With none ready, it is what all last reported.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              conditions:
                description: Conditions holds Ready, which is true if every disk is
                  ready.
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
              dataDir:
                description: DataDir is the node's directory in which that disk was
                  found.
                type: string
              diskID:
                description: DiskID is the identity stored in the data directory.
                  A wiped disk gets a new one.
                type: string
              disks:
                description: Disks describes each of the node's disks. The first is
                  the data directory.
                items:
                  description: DiskStatus is what one disk's agent last reported,
                    and what it still owes.
                  properties:
                    acceptsShards:
                      description: AcceptsShards is false while no new shard would
                        be placed here.
                      type: boolean
                    capacity:
                      anyOf:
                      - type: integer
                      - type: string
                      description: Capacity is the size of the filesystem, less KeptFree.
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    dataDir:
                      description: DataDir is true of the chart's dataDir, which every
                        node has.
                      type: boolean
                    diskID:
                      description: DiskID is the identity stored on the disk. A wiped
                        disk gets a new one.
                      type: string
                    free:
                      anyOf:
                      - type: integer
                      - type: string
                      description: Free is the space that is left for shards, to within
                        1% of the capacity.
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    keptFree:
                      anyOf:
                      - type: integer
                      - type: string
                      description: KeptFree is how much of the filesystem the agent
                        leaves free for others.
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    message:
                      description: Message says the same for a person.
                      type: string
                    orphans:
                      description: Orphans lists shards that no CodedVolume accounts
                        for, up to 256 for all the node's disks. They are kept.
                      items:
                        description: Orphan is a shard on disk that no CodedVolume
                          accounts for.
                        properties:
                          code:
                            description: Code is the volume's k+r and construction.
                            type: string
                          name:
                            description: Name is the namespace and name that the volume
                              had.
                            type: string
                          origin:
                            description: Origin is the ID of a volume that has changed
                              its code, by which it is adopted.
                            type: string
                          shard:
                            description: Shard is the shard's index.
                            format: int32
                            type: integer
                          size:
                            anyOf:
                            - type: integer
                            - type: string
                            description: Size is the volume's size.
                            pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                            x-kubernetes-int-or-string: true
                          volumeID:
                            description: VolumeID is the ID of the shard's log, which
                              discardOrphans takes. Unless origin is set, it is the
                              volume's too.
                            type: string
                        required:
                        - code
                        - name
                        - shard
                        - size
                        - volumeID
                        type: object
                      type: array
                      x-kubernetes-list-map-keys:
                      - volumeID
                      x-kubernetes-list-type: map
                    path:
                      description: Path is the disk's directory.
                      type: string
                    pathOnDisk:
                      description: |-
                        PathOnDisk is where the directory lay within its filesystem: / if the disk
                        is mounted there. It tells a missing disk from a wiped one.
                      type: string
                    promised:
                      anyOf:
                      - type: integer
                      - type: string
                      description: Promised is what the disk's shards would take if
                        their volumes were full, to within 1%.
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    ready:
                      description: Ready is true if the disk's agent answers, and
                        the disk works.
                      type: boolean
                    reason:
                      description: Reason says in one word why the disk is ready,
                        or is not.
                      type: string
                    removing:
                      description: Removing is true of a disk that the spec no longer
                        lists. It stays here until it holds nothing.
                      type: boolean
                    shards:
                      description: Shards counts the shards that are placed here,
                        former copies included.
                      format: int32
                      type: integer
                    sharesFilesystemWith:
                      description: |-
                        SharesFilesystemWith is the path of an earlier disk in this list that is on the same
                        filesystem. Both show all its space, which is counted and promised only once.
                      type: string
                    since:
                      description: Since is when ready last changed, or else when
                        the disk was added.
                      format: date-time
                      type: string
                    tags:
                      description: Tags are those of the spec.
                      items:
                        type: string
                      type: array
                      x-kubernetes-list-type: set
                    tombstones:
                      description: |-
                        Tombstones lists the IDs of volumes whose shard this disk must free.
                        Each stays until the agent confirms.
                      items:
                        type: string
                      type: array
                      x-kubernetes-list-type: set
                    unlisted:
                      description: |-
                        Unlisted is true of a disk that has shards, and that this StorageNode's spec has never listed, as after it was
                        deleted and made anew. The disk keeps its shards, and takes no new ones until it is listed.
                      type: boolean
                  required:
                  - path
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              free:
                anyOf:
                - type: integer
                - type: string
                description: Free is the space that is left for shards, to within
                  1% of the capacity.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              keptFree:
                anyOf:
                - type: integer
                - type: string
                description: KeptFree is how much of those filesystems the agents
                  leave free for others.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              orphans:
                description: Orphans lists up to 256 shards that no CodedVolume accounts
                  for. They are kept.
                items:
                  description: Orphan is a shard on disk that no CodedVolume accounts
                    for.
                  properties:
                    code:
                      description: Code is the volume's k+r and construction.
                      type: string
                    name:
                      description: Name is the namespace and name that the volume
                        had.
                      type: string
                    origin:
                      description: Origin is the ID of a volume that has changed its
                        code, by which it is adopted.
                      type: string
                    shard:
                      description: Shard is the shard's index.
                      format: int32
                      type: integer
                    size:
                      anyOf:
                      - type: integer
                      - type: string
                      description: Size is the volume's size.
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    volumeID:
                      description: VolumeID is the ID of the shard's log, which discardOrphans
                        takes. Unless origin is set, it is the volume's too.
                      type: string
                  required:
                  - code
                  - name
                  - shard
                  - size
                  - volumeID
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - volumeID
                x-kubernetes-list-type: map
              pathOnDisk:
                description: |-
                  PathOnDisk is where that directory lay within its filesystem: / if the disk
                  is mounted there. It tells a missing disk from a wiped one.
                type: string
              promised:
                anyOf:
                - type: integer
                - type: string
                description: Promised is what the node's shards would take if their
                  volumes were full, to within 1%.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              shards:
                description: Shards counts the shards that are placed here, former
                  copies included.
                format: int32
                type: integer
              tombstones:
                description: |-
                  Tombstones lists the IDs of volumes whose shard the data directory must free.
                  Each stays until the agent confirms.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: set
            type: object
        type: object
    served: true
    storage: true
    subresources:
      status: {}
