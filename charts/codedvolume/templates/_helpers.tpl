{{/* The labels of a component, given its name. */}}
{{- define "codedvolume.labels" -}}
app.kubernetes.io/name: codedvolume
app.kubernetes.io/component: {{ . }}
{{- end }}

{{- define "codedvolume.image" -}}
image: {{ printf "%s:%s" .Values.image.repository .Values.image.tag | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
command: [codedvolume]
{{- end }}

{{- define "codedvolume.unprivileged" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "codedvolume.smallResources" -}}
resources:
  requests: {cpu: 5m, memory: 32Mi}
{{- end }}

{{/* The pod settings of the manager and the CSI controller, given (list $ component). */}}
{{- define "codedvolume.controlPlanePod" -}}
{{- $values := (first .).Values -}}
serviceAccountName: codedvolume-{{ last . }}
priorityClassName: {{ $values.priorityClassName.controlPlane | quote }}
imagePullSecrets: {{ toJson $values.imagePullSecrets }}
enableServiceLinks: false
{{- /* The manager talks to BackupRepositories, whose endpoints may be Services. */}}
dnsPolicy: {{ eq (last .) "manager" | ternary "ClusterFirst" "Default" }}
{{ include "codedvolume.nonRoot" (first .) }}
nodeSelector: {{ toJson $values.controlPlane.nodeSelector }}
tolerations:
  # A failover needs this pod, so it leaves a dead node at once.
  - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 5}
  {{- range $values.controlPlane.tolerations }}
  - {{ toJson . }}
  {{- end }}
affinity:
  nodeAffinity:
    {{- include "codedvolume.linuxOnly" . | nindent 4 }}
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        preference:
          matchExpressions:
            - {key: node-role.kubernetes.io/control-plane, operator: Exists}
topologySpreadConstraints:
  {{- /*
  Replicas share a node only if no other is open to them. A mere preference would lose to the one above.
  Each revision is counted alone, so a rolling upgrade needs no spare node.
  */}}
  {{- range $key, $otherwise := dict "kubernetes.io/hostname" "DoNotSchedule" "topology.kubernetes.io/zone" "ScheduleAnyway" }}
  - topologyKey: {{ $key }}
    whenUnsatisfiable: {{ $otherwise }}
    maxSkew: 1
    nodeTaintsPolicy: Honor
    matchLabelKeys: [pod-template-hash]
    labelSelector:
      matchLabels:
        {{- include "codedvolume.labels" (last $) | nindent 8 }}
  {{- end }}
{{- end }}

{{/* A service account, bound to the ClusterRole and the Role of its name, given (list $ component). */}}
{{- define "codedvolume.account" -}}
{{- $namespace := (first .).Release.Namespace -}}
{{- $name := printf "codedvolume-%s" (last .) -}}
apiVersion: v1
kind: ServiceAccount
metadata: {name: {{ $name }}, namespace: {{ $namespace | quote }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: {{ $name }}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ $namespace | quote }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: {{ $name }}, namespace: {{ $namespace | quote }}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ $namespace | quote }}}
{{- end }}

{{/* The manager's options: controllers.Options. */}}
{{- define "codedvolume.options" -}}
namespace: {{ .Release.Namespace | quote }}
pods:
  imagePullPolicy: {{ .Values.image.pullPolicy }}
  imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
  priorityClassName: {{ .Values.priorityClassName.node | quote }}
  {{- with include "codedvolume.nodeAccount" . }}
  serviceAccountName: {{ . }}
  {{- end }}
agent:
  seLinuxType: {{ include "codedvolume.seLinuxType" . | quote }}
  dataDir: {{ .Values.dataDir | quote }}
  port: 7000
  {{- /* An upgrade with --reuse-values has no keepFree. */}}
  {{- $keepFree := .Values.keepFree | default dict }}
  args: ["--keep-free-shared={{ include "codedvolume.text" (dig "shared" "16%" $keepFree) }}", "--keep-free-dedicated={{ include "codedvolume.text" (dig "dedicated" 0 $keepFree) }}", {{ with .Values.repair.bytesPerSecond }}{{ if hasPrefix "-" (toString .) }}{{ fail "repair.bytesPerSecond cannot be negative" }}{{ end }}"--repair-rate={{ include "codedvolume.text" . }}",{{ end }}{{ with .Values.maxFormatVersion }}"--max-format-version={{ . }}"{{ end }}]
  nodeSelector: {{ toJson .Values.agent.nodeSelector }}
  tolerations: {{ toJson .Values.agent.tolerations }}
  resources: {{ toJson .Values.agent.resources }}
engineResources: {{ toJson .Values.engine.resources }}
{{- /* An upgrade with --reuse-values has neither of these. */}}
holderResources: {{ dig "holderResources" (dict "requests" (dict "cpu" "5m" "memory" "64Mi")) .Values.engine | toJson }}
liveUpgrade: {{ dig "liveUpgrade" true .Values.engine }}
{{- with .Values.engine.mapCache }}
engineMapCache: {{ include "codedvolume.text" . | quote }}
{{- end }}
overcommitPercent: {{ .Values.overcommitPercent }}
repairsPerNode: {{ .Values.repair.perNode }}
{{- /* An upgrade with --reuse-values has no rebalance. */}}
{{- $rebalance := .Values.rebalance | default dict }}
rebalance:
  enabled: {{ dig "enabled" true $rebalance }}
  concurrency: {{ dig "concurrency" 4 $rebalance }}
  bytesPerSecond: {{ include "codedvolume.text" (dig "bytesPerSecond" "16Mi" $rebalance) | quote }}
failover: {{ .Values.failover.enabled }}
evictOnCordon: {{ .Values.evictOnCordon | default false }}
{{- with .Values.backups }}
backups: {{ toJson . }}
{{- end }}
{{- with .Values.monitoring.engineTokenSecret }}
engineMetricsSecret: {{ quote . }}
{{- end }}
{{- end }}

{{- define "codedvolume.csiProbe" -}}
livenessProbe:
  httpGet: {port: 9808}
  periodSeconds: 20
  timeoutSeconds: 10
  failureThreshold: 6
{{- end }}
