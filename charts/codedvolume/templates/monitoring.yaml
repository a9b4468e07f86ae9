{{- $labels := merge (dict "app.kubernetes.io/name" "codedvolume") .Values.monitoring.labels }}
{{- if .Values.monitoring.serviceMonitor }}
{{- range $component := list "manager" "engine" }}
---
apiVersion: v1
kind: Service
metadata:
  name: codedvolume-{{ $component }}-metrics
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "codedvolume.labels" $component | nindent 4 }}
spec:
  clusterIP: None
  selector:
    {{- include "codedvolume.labels" $component | nindent 4 }}
  ports:
    - {name: metrics, port: {{ eq $component "manager" | ternary 8080 7001 }}, targetPort: metrics}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: codedvolume
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ toJson $labels }}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: codedvolume}
  endpoints:
    # The label "namespace" is the volume's, and must not be replaced by the pod's.
    - port: metrics
      honorLabels: true
      {{- with .Values.monitoring.engineTokenSecret }}
      authorization:
        credentials: {name: {{ quote . }}, key: token}
      {{- end }}
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: codedvolume
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ toJson $labels }}
spec:
  {{- .Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: codedvolume-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ toJson (merge (dict) $labels (dict "grafana_dashboard" "1")) }}
data:
  codedvolume.json: |
    {{- .Files.Get "monitoring/dashboard.json" | nindent 4 }}
{{- end }}
