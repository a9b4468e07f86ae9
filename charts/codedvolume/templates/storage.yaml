{{- /* In the schema this would be propertyNames, whose errors Helm puts under the wrong value. */ -}}
{{- $known := list "k" "r" "construction" "parityRepair" "minWriteShards" "repairDelay" "failureDomain" "nodeSelector" "fsType" -}}
{{- range $name, $_ := .Values.storageClass.parameters -}}
{{- if not (has $name $known) -}}
{{- fail (printf "storageClass.parameters cannot have '%s': use %s" $name (join ", " $known)) -}}
{{- end -}}
{{- end -}}
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata: {name: codedvolume.io}
spec:
  attachRequired: true
  fsGroupPolicy: File
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: codedvolume
  {{- if .Values.storageClass.default }}
  annotations:
    storageclass.kubernetes.io/is-default-class: "true"
  {{- end }}
provisioner: codedvolume.io
allowVolumeExpansion: true
reclaimPolicy: {{ .Values.storageClass.reclaimPolicy }}
{{- with .Values.storageClass.parameters }}
parameters:
  {{- range $key, $value := . }}
  {{ $key }}: {{ quote $value }}
  {{- end }}
{{- end }}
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
