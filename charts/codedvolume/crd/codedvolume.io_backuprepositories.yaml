---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
    helm.sh/resource-policy: keep
  name: backuprepositories.codedvolume.io
spec:
  group: codedvolume.io
  names:
    kind: BackupRepository
    listKind: BackupRepositoryList
    plural: backuprepositories
    shortNames:
    - cvrepo
    singular: backuprepository
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.s3.bucket
      name: Bucket
      type: string
    - jsonPath: .spec.s3.prefix
      name: Prefix
      type: string
    - jsonPath: .status.conditions[?(@.type=='Ready')].status
      name: Ready
      type: string
    - jsonPath: .status.backups
      name: Backups
      type: integer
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
          BackupRepository is a place in an S3 bucket that keeps backups. Those that it holds appear as
          VolumeBackups in the namespaces that are granted them. Deleting it deletes no backup.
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
            description: BackupRepositorySpec says where a repository is, and who
              may use it.
            properties:
              grants:
                description: Grants says which namespaces may use the repository.
                  With none, no namespace may.
                items:
                  description: |-
                    BackupGrant lets some namespaces use a repository. Each may back its claims up there,
                    and restore and delete the backups that were made from a namespace of its name.
                  properties:
                    namespaceSelector:
                      description: NamespaceSelector picks more by their labels. An
                        empty one picks all.
                      properties:
                        matchExpressions:
                          description: matchExpressions is a list of label selector
                            requirements. The requirements are ANDed.
                          items:
                            description: |-
                              A label selector requirement is a selector that contains values, a key, and an operator that
                              relates the key and values.
                            properties:
                              key:
                                description: key is the label key that the selector
                                  applies to.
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
                    namespaces:
                      description: Namespaces names them.
                      items:
                        maxLength: 63
                        type: string
                      maxItems: 256
                      type: array
                      x-kubernetes-list-type: set
                    restoreFrom:
                      description: |-
                        RestoreFrom names other namespaces whose backups they may restore, and may not delete.
                        "*" stands for every backup, also those that were made with no cluster.
                      items:
                        maxLength: 63
                        type: string
                      maxItems: 256
                      type: array
                      x-kubernetes-list-type: set
                  type: object
                  x-kubernetes-validations:
                  - message: a grant needs namespaces or a namespaceSelector
                    rule: has(self.namespaces) || has(self.namespaceSelector)
                maxItems: 64
                type: array
                x-kubernetes-list-type: atomic
              readOnly:
                description: ReadOnly keeps this cluster from writing to the repository,
                  and from deleting in it.
                type: boolean
              s3:
                description: S3 is where the repository is.
                properties:
                  bucket:
                    description: Bucket must exist.
                    maxLength: 63
                    minLength: 3
                    type: string
                    x-kubernetes-validations:
                    - message: bucket cannot be changed
                      rule: self == oldSelf
                  endpoint:
                    description: Endpoint is the server's URL, such as https://s3.example.com:9000.
                      The default is Amazon S3.
                    maxLength: 512
                    type: string
                    x-kubernetes-validations:
                    - message: endpoint must be http:// or https://, a host and perhaps
                        a port
                      rule: self.matches('^https?://[^/@?#]+/?$')
                  prefix:
                    default: ""
                    description: Prefix is the folder of the bucket that holds the
                      repository.
                    maxLength: 512
                    type: string
                    x-kubernetes-validations:
                    - message: prefix cannot be changed
                      rule: self == oldSelf
                  region:
                    description: Region is the bucket's. By default the server is
                      asked.
                    maxLength: 63
                    type: string
                required:
                - bucket
                type: object
              secretName:
                description: |-
                  SecretName names a Secret in the operator's namespace, with the keys accessKeyID,
                  secretAccessKey and passphrase, and optionally sessionToken and ca.crt.
                maxLength: 253
                minLength: 1
                type: string
            required:
            - s3
            - secretName
            type: object
          status:
            description: BackupRepositoryStatus is what was last seen of a repository.
            properties:
              backups:
                description: Backups counts the finished backups, of all namespaces.
                format: int32
                type: integer
              conditions:
                description: Conditions has Ready, which is true while the repository
                  answers and its passphrase opens it.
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
              lastCleanUpTime:
                description: LastCleanUpTime is when the room that no backup needs
                  was last freed.
                format: date-time
                type: string
              lastListTime:
                description: LastListTime is when the repository was last listed.
                format: date-time
                type: string
              unreadable:
                description: Unreadable lists the IDs of the first backups whose manifests
                  do not open.
                items:
                  type: string
                maxItems: 32
                type: array
                x-kubernetes-list-type: atomic
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
