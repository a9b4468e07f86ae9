{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: codedvolume-agents
  namespace: {{ .Release.Namespace | quote }}
spec:
  podSelector:
    matchLabels:
      {{- include "codedvolume.labels" "agent" | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7000}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: codedvolume}
            matchExpressions:
              # `kubectl coded doctor` tries the agents from each node's csi-node pod.
              - {key: app.kubernetes.io/component, operator: In, values: [manager, agent, engine, backup, csi-node]}
{{- with $.Values.networkPolicy.engineMetricsFrom }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: codedvolume-engines
  namespace: {{ $.Release.Namespace | quote }}
spec:
  podSelector:
    matchLabels:
      {{- include "codedvolume.labels" "engine" | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    # Engines take no connection but for their metrics. No policy keeps out their own node's probes.
    - ports: [{port: 7001}]
      from: {{ toJson . }}
{{- end }}
{{- end }}
