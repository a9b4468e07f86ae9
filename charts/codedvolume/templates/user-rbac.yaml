# Whoever may edit a namespace may have CodedVolumes and backups in it. The status says where a volume's
# data is, so nobody but the operator may write it.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: codedvolume-edit
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - {apiGroups: [codedvolume.io], resources: [codedvolumes, volumebackups, backupschedules], verbs: [create, update, patch, delete, deletecollection]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: codedvolume-view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [codedvolume.io], resources: [codedvolumes, volumebackups, backupschedules], verbs: [get, list, watch]}
