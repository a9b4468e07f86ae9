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
              - {key: app.kubernetes.io/component, operator: In, values: [manager, agent, engine, csi-node]}
{{- end }}
