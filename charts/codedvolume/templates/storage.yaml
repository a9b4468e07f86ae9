{{- /* Of a CSIDriver, attachRequired and volumeLifecycleModes are immutable. No value may reach them. */ -}}
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata: {name: codedvolume.io}
spec:
  attachRequired: true
  fsGroupPolicy: File
  {{- /* The manager goes by this field too. An upgrade with --reuse-values has no such value. */}}
  storageCapacity: {{ dig "enabled" true (.Values.storageCapacity | default dict) }}
---
{{ include "codedvolume.class" . }}
{{- if and .Values.snapshots.enabled (.Capabilities.APIVersions.Has "snapshot.storage.k8s.io/v1/VolumeSnapshotClass") }}
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: codedvolume
  annotations:
    # Each driver has a default of its own.
    snapshot.storage.kubernetes.io/is-default-class: "true"
driver: codedvolume.io
deletionPolicy: Delete
{{- end }}
