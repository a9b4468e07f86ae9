---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
    helm.sh/resource-policy: keep
  name: volumebackups.codedvolume.io
spec:
  group: codedvolume.io
  names:
    kind: VolumeBackup
    listKind: VolumeBackupList
    plural: volumebackups
    shortNames:
    - cvb
    singular: volumebackup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.volume.claimName
      name: Claim
      type: string
    - jsonPath: .spec.repositoryName
      name: Repository
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.volume.size
      name: Size
      type: string
    - jsonPath: .status.snapshotTime
      name: Taken
      type: date
    - jsonPath: .status.conditions[?(@.type=='Ready')].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          VolumeBackup is a backup of one claim. A PersistentVolumeClaim restores it by
          its dataSourceRef, and a CodedVolume by its fromBackup.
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
            description: VolumeBackupSpec asks for a new backup, or names one that
              exists.
            properties:
              backupID:
                description: BackupID names a backup that the repository has already.
                maxLength: 16
                pattern: ^[0-9a-f]{16}$
                type: string
                x-kubernetes-validations:
                - message: backupID cannot be changed
                  rule: self == oldSelf
              claimName:
                description: ClaimName names the PersistentVolumeClaim to back up,
                  in this namespace.
                maxLength: 253
                minLength: 1
                type: string
                x-kubernetes-validations:
                - message: claimName cannot be changed
                  rule: self == oldSelf
              reclaimPolicy:
                description: |-
                  ReclaimPolicy is Delete to delete the backup from the repository when the VolumeBackup is
                  deleted by name, or Retain. Deleting its namespace, its repository or the operator never does.
                  Unset, it means Delete with claimName, and Retain with backupID.
                enum:
                - Delete
                - Retain
                type: string
              repositoryName:
                description: RepositoryName names a BackupRepository that this namespace
                  is granted.
                maxLength: 253
                minLength: 1
                type: string
                x-kubernetes-validations:
                - message: repositoryName cannot be changed
                  rule: self == oldSelf
            required:
            - repositoryName
            type: object
            x-kubernetes-validations:
            - message: give claimName for a new backup, or backupID for one that the
                repository has
              rule: has(self.claimName) != has(self.backupID)
            - message: claimName and backupID cannot be changed
              rule: has(self.claimName) == has(oldSelf.claimName)
          status:
            description: VolumeBackupStatus is how a backup went.
            properties:
              backupID:
                description: BackupID names the backup in its repository.
                type: string
              completionTime:
                description: CompletionTime is when it was finished or given up.
                format: date-time
                type: string
              conditions:
                description: Conditions has Ready, which is true while it can be restored,
                  and Verified.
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
              dataBytes:
                description: DataBytes is what it holds, without holes.
                format: int64
                type: integer
              failures:
                description: Failures counts the attempts to upload it that have failed.
                format: int32
                type: integer
              failuresWithProgress:
                description: FailuresWithProgress counts those of them that got further
                  than any before, and so are not held against it.
                format: int32
                type: integer
              lostBytes:
                description: LostBytes is what the volume had lost. Those blocks fail
                  to read in a restored volume too.
                format: int64
                type: integer
              phase:
                description: Phase is Pending, Running, Completed or Failed.
                enum:
                - Pending
                - Running
                - Completed
                - Failed
                type: string
              progress:
                description: Progress is set while it is being uploaded or verified.
                properties:
                  doneBytes:
                    description: DoneBytes of TotalBytes are finished. Both count
                      the volume's bytes.
                    format: int64
                    type: integer
                  totalBytes:
                    description: TotalBytes is what has changed since the last backup,
                      or all that a backup holds.
                    format: int64
                    type: integer
                required:
                - doneBytes
                - totalBytes
                type: object
              remainingBytes:
                description: RemainingBytes is what the last of those had left to
                  do.
                format: int64
                type: integer
              retryTime:
                description: RetryTime is when the next attempt begins, after one
                  has failed.
                format: date-time
                type: string
              schedule:
                description: Schedule names the BackupSchedule that made it, if one
                  did.
                type: string
              snapshotID:
                description: SnapshotID names the snapshot that it is read from.
                type: string
              snapshotTime:
                description: SnapshotTime is the moment that it shows.
                format: date-time
                type: string
              startTime:
                description: StartTime is when its turn came.
                format: date-time
                type: string
              uploadedBytes:
                description: UploadedBytes is what it added to the repository.
                format: int64
                type: integer
              verified:
                description: Verified is the value of the annotation codedvolume.io/verify
                  that the condition Verified answers.
                type: string
              volume:
                description: Volume describes what it is a backup of.
                properties:
                  claimName:
                    description: ClaimName is the name of its claim, or of the volume
                      if it had no cluster.
                    type: string
                  code:
                    description: Code is its code. A restore may have any.
                    type: string
                  encrypted:
                    description: Encrypted is true if it was encrypted at rest. A
                      backup always is.
                    type: boolean
                  fsType:
                    description: FSType is its filesystem, if it had one.
                    enum:
                    - ext4
                    - xfs
                    type: string
                  namespace:
                    description: Namespace is that of its claim. It is empty if the
                      volume had no cluster.
                    type: string
                  sectorSize:
                    description: SectorSize is its device's.
                    format: int32
                    type: integer
                  size:
                    anyOf:
                    - type: integer
                    - type: string
                    description: Size is its capacity, and the least that a restore
                      needs.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                  volumeID:
                    description: VolumeID names it on disks.
                    type: string
                  volumeMode:
                    description: VolumeMode is empty if the volume had no cluster.
                    type: string
                required:
                - claimName
                - volumeID
                type: object
              withoutSnapshot:
                description: WithoutSnapshot is true if the volume could take no snapshot,
                  and is read as it stands.
                type: boolean
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
