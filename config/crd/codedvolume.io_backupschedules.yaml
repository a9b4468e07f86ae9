---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
    helm.sh/resource-policy: keep
  name: backupschedules.codedvolume.io
spec:
  group: codedvolume.io
  names:
    kind: BackupSchedule
    listKind: BackupScheduleList
    plural: backupschedules
    shortNames:
    - cvsched
    singular: backupschedule
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.schedule
      name: Schedule
      type: string
    - jsonPath: .spec.repositoryName
      name: Repository
      type: string
    - jsonPath: .status.claims
      name: Claims
      type: integer
    - jsonPath: .status.conditions[?(@.type=='Ready')].status
      name: Ready
      type: string
    - jsonPath: .status.lastSuccessTime
      name: Last success
      type: date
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
          BackupSchedule backs claims up at set times, or takes snapshots of them, and deletes
          the oldest. Deleting it deletes none of them.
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
            description: BackupScheduleSpec says what to back up, when, and how much
              to keep.
            properties:
              keep:
                description: |-
                  Keep is how many completed backups of each claim are kept. Older ones are deleted. Those
                  of a claim that is gone, or of a volume that it had before, are all kept.
                format: int32
                maximum: 1000
                minimum: 1
                type: integer
              keepSnapshots:
                description: KeepSnapshots is how many VolumeSnapshots of each claim
                  are kept. They stay on the volume's own nodes.
                format: int32
                maximum: 48
                minimum: 1
                type: integer
              repositoryName:
                description: RepositoryName names a BackupRepository that this namespace
                  is granted.
                maxLength: 253
                minLength: 1
                type: string
              schedule:
                description: Schedule has the five fields of cron, such as "0 3 *
                  * *", or is @hourly, @daily, @weekly or @monthly.
                maxLength: 256
                minLength: 1
                type: string
              selector:
                description: |-
                  Selector picks this namespace's claims by their labels. Without it, all that
                  are bound to a CodedVolume are picked.
                properties:
                  matchExpressions:
                    description: matchExpressions is a list of label selector requirements.
                      The requirements are ANDed.
                    items:
                      description: |-
                        A label selector requirement is a selector that contains values, a key, and an operator that
                        relates the key and values.
                      properties:
                        key:
                          description: key is the label key that the selector applies
                            to.
                          type: string
                        operator:
                          description: |-
                            operator represents a key's relationship to a set of values.
                            Valid operators are In, NotIn, Exists and DoesNotExist.
                          type: string
                        values:
                          description: |-
                            values is an array of string values. If the operator is In or NotIn,
                            the values array must be non-empty. If the operator is Exists or DoesNotExist,
                            the values array must be empty. This array is replaced during a strategic
                            merge patch.
                          items:
                            type: string
                          type: array
                          x-kubernetes-list-type: atomic
                      required:
                      - key
                      - operator
                      type: object
                    type: array
                    x-kubernetes-list-type: atomic
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: |-
                      matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels
                      map is equivalent to an element of matchExpressions, whose key field is "key", the
                      operator is "In", and the values array contains only "value". The requirements are ANDed.
                    type: object
                type: object
                x-kubernetes-map-type: atomic
              suspend:
                description: Suspend stops new backups and snapshots, and the deletion
                  of old ones.
                type: boolean
              timeZone:
                description: TimeZone is a name such as Europe/Berlin. The default
                  is UTC.
                maxLength: 64
                type: string
              volumeSnapshotClassName:
                description: VolumeSnapshotClassName is the class of those. By default
                  it is the driver's default class.
                maxLength: 253
                type: string
            required:
            - schedule
            type: object
            x-kubernetes-validations:
            - message: repositoryName and keep go together
              rule: has(self.repositoryName) == has(self.keep)
            - message: give repositoryName and keep for backups, keepSnapshots for
                snapshots, or all three
              rule: has(self.keep) || has(self.keepSnapshots)
          status:
            description: BackupScheduleStatus says how a schedule is doing.
            properties:
              claims:
                description: Claims counts those that it picks.
                format: int32
                type: integer
              conditions:
                description: Conditions has Ready, which is false if the schedule
                  cannot run or a claim's backup is overdue.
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
              lastScheduleTime:
                description: LastScheduleTime is the last time of the schedule that
                  was acted on.
                format: date-time
                type: string
              lastSuccessTime:
                description: |-
                  LastSuccessTime is the oldest of the claims' latest backups, or snapshots if it makes no backups.
                  It is absent while a claim has none.
                format: date-time
                type: string
              nextScheduleTime:
                description: NextScheduleTime is the next.
                format: date-time
                type: string
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: the name has at most 63 characters, since it is a label's value
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}
