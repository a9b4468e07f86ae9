{{ include "codedvolume.account" (list . "manager") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: codedvolume-manager}
rules:
  - {apiGroups: [codedvolume.io], resources: [codedvolumes], verbs: [get, list, watch, patch]}
  - {apiGroups: [codedvolume.io], resources: [storagenodes], verbs: [get, list, watch, create, delete]}
  - {apiGroups: [codedvolume.io], resources: [codedvolumes/status, storagenodes/status], verbs: [update]}
  # It patches only the annotations that keep autoscalers from a node with shards, and the label of one that cannot mount.
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch, patch]}
  - {apiGroups: [storage.k8s.io], resources: [csinodes], verbs: [list, watch]}
  - {apiGroups: [""], resources: [persistentvolumes, persistentvolumeclaims], verbs: [get, list, watch, create, patch, delete]}
  # To say how to change a class that has too few nodes.
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, volumeattributesclasses], verbs: [get]}
  # To report each class's capacity, if the CSIDriver asks for that.
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, csidrivers], verbs: [list, watch]}
  # To restart a consumer whose engine has died, and to fail over.
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, delete]}
  {{- if .Values.failover.enabled }}
  - {apiGroups: [""], resources: [nodes/status], verbs: [patch]}
  - {apiGroups: [storage.k8s.io], resources: [volumeattachments], verbs: [list, watch, delete]}
  {{- end }}
  # To keep the shards of volumes that go only because their namespace or the operator does.
  - {apiGroups: [""], resources: [namespaces], verbs: [get, list, watch]}
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [codedvolumes.codedvolume.io, volumebackups.codedvolume.io]
    verbs: [get]
  - {apiGroups: [codedvolume.io], resources: [backuprepositories, backupschedules], verbs: [get, list, watch]}
  - {apiGroups: [codedvolume.io], resources: [volumebackups], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [codedvolume.io], resources: [backuprepositories/status, backupschedules/status, volumebackups/status], verbs: [update]}
  # For schedules that keep snapshots.
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [list, create, delete]}
  # It reads only the Secrets that encrypted volumes name.
  - {apiGroups: [""], resources: [secrets], verbs: [get]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: codedvolume-manager
  namespace: {{ .Release.Namespace | quote }}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [get, create, patch]}
  # The record of the engines' upgrade. A rule for create can name no object.
  - {apiGroups: [""], resources: [configmaps], verbs: [create]}
  - {apiGroups: [""], resources: [configmaps], resourceNames: [codedvolume-engine-upgrade], verbs: [get, update, delete]}
  # To look after retained volumes, and to delete those whose claim was given up.
  - {apiGroups: [codedvolume.io], resources: [codedvolumes], verbs: [create, delete]}
  - {apiGroups: [""], resources: [secrets], verbs: [get, list, watch, create, update, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [list, watch, create, patch, delete]}
  - {apiGroups: [storage.k8s.io], resources: [csistoragecapacities], verbs: [list, watch, create, update, delete]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update]}
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
