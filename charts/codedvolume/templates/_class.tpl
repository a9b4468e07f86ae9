{{/* A scalar as text. A file's numbers arrive as floats, which toString would give an exponent. */}}
{{- define "codedvolume.text" -}}
{{- kindIs "string" . | ternary . (toJson .) -}}
{{- end }}

{{/* The StorageClass's parameters as a JSON map of strings, from values of whatever type YAML gave them. */}}
{{- define "codedvolume.classParameters" -}}
{{- $known := list "k" "r" "construction" "parityRepair" "minWriteShards" "repairDelay" "failureDomain" "nodeSelector" "diskSelector" "maxSnapshotSpace" "iops" "bytesPerSecond" "fsType" "sectorSize" "encryption.secretName" "encryptionSecretName" -}}
{{- $parameters := dict -}}
{{- range $name, $value := .Values.storageClass.parameters -}}
  {{- if and (eq $name "encryption") (kindIs "map" $value) (eq (keys $value | join ",") "secretName") -}}
    {{- /* As in a spec, and as --set makes of the parameter's name. */ -}}
    {{- $name = "encryption.secretName" -}}
    {{- $value = $value.secretName -}}
  {{- end -}}
  {{- /* In the schema this would be propertyNames, whose errors Helm puts under the wrong value. */ -}}
  {{- if not (or (has $name $known) (hasPrefix "csi.storage.k8s.io/" $name)) -}}
    {{- fail (printf "storageClass.parameters cannot have '%s': use %s" $name (join ", " $known)) -}}
  {{- else if kindIs "invalid" $value -}}
    {{- /* Null takes a parameter away. */ -}}
  {{- else if and (eq $name "nodeSelector") (kindIs "map" $value) -}}
    {{- $pairs := list -}}
    {{- range $key, $label := $value -}}
      {{- $pairs = append $pairs (printf "%s=%s" $key (include "codedvolume.text" $label)) -}}
    {{- end -}}
    {{- $_ := set $parameters $name (join "," $pairs) -}}
  {{- else if kindIs "map" $value -}}
    {{- fail (printf "storageClass.parameters.%s cannot be a map: use a string or a number" $name) -}}
  {{- else -}}
    {{- $_ := set $parameters $name (include "codedvolume.text" $value) -}}
  {{- end -}}
{{- end -}}
{{- toJson $parameters -}}
{{- end }}

{{- define "codedvolume.class" -}}
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: codedvolume
  annotations:
    # These have Argo CD and Flux's kustomize-controller replace the class if an update is refused.
    argocd.argoproj.io/sync-options: Force=true,ServerSideApply=false
    kustomize.toolkit.fluxcd.io/force: enabled
    {{- with index .Chart.Annotations "codedvolume.io/chart" }}
    codedvolume.io/chart: {{ quote . }}
    {{- end }}
    {{- if .Values.storageClass.default }}
    storageclass.kubernetes.io/is-default-class: "true"
    {{- end }}
provisioner: codedvolume.io
allowVolumeExpansion: true
reclaimPolicy: {{ .Values.storageClass.reclaimPolicy }}
{{- with include "codedvolume.classParameters" . | fromJson }}
parameters:
  {{- range $key, $value := . }}
  {{ $key }}: {{ quote $value }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Not empty if the cluster has the StorageClass, and would refuse to update it. */}}
{{- define "codedvolume.classDiffers" -}}
{{- $want := include "codedvolume.class" . | fromYaml -}}
{{- with $live := lookup "storage.k8s.io/v1" "StorageClass" "" $want.metadata.name -}}
  {{- include "codedvolume.keepHandMadeClass" (list $live $want) -}}
  {{- range $field, $unset := dict "parameters" (dict) "reclaimPolicy" "Delete" "volumeBindingMode" "Immediate" -}}
    {{- if not (deepEqual (get $live $field | default $unset) (get $want $field | default $unset)) }}true{{ end -}}
  {{- end -}}
{{- end -}}
{{- end }}

{{/* Fails if a class that was made again with kubectl, as release 0.1.0 required for a change, would lose a setting. */}}
{{- define "codedvolume.keepHandMadeClass" -}}
{{- $live := first . -}}
{{- $want := last . -}}
{{- $lost := list -}}
{{- if and (eq $live.reclaimPolicy "Retain") (ne $want.reclaimPolicy "Retain") -}}
  {{- $lost = append $lost "reclaimPolicy=Retain" -}}
{{- end -}}
{{- range $name, $value := $live.parameters -}}
  {{- if not (hasKey ($want.parameters | default dict) $name) -}}
    {{- $lost = append $lost (printf "parameters.%s=%s" $name $value) -}}
  {{- end -}}
{{- end -}}
{{- range $live.metadata.managedFields -}}
  {{- if and $lost (hasPrefix "kubectl" .manager) (hasKey .fieldsV1 "f:provisioner") -}}
    {{- fail (printf "StorageClass codedvolume was made with kubectl, and would lose %s: set that under storageClass in the values, or delete the class first" (join ", " $lost)) -}}
  {{- end -}}
{{- end -}}
{{- end }}
