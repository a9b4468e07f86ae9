{{- $options := include "codedvolume.options" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: codedvolume-manager
  namespace: {{ .Release.Namespace | quote }}
data:
  manager.yaml: |
    {{- $options | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: codedvolume-manager
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "codedvolume.labels" "manager" | nindent 4 }}
spec:
  replicas: {{ .Values.manager.replicas }}
  selector:
    matchLabels:
      {{- include "codedvolume.labels" "manager" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "codedvolume.labels" "manager" | nindent 8 }}
        {{- include "codedvolume.meshLabels" . | nindent 8 }}
      annotations:
        {{- include "codedvolume.meshAnnotations" . | nindent 8 }}
        codedvolume.io/options: {{ $options | sha256sum | trunc 16 | quote }}
    spec:
      {{- include "codedvolume.controlPlanePod" (list . "manager") | nindent 6 }}
      containers:
        - name: manager
          {{- include "codedvolume.image" . | nindent 10 }}
          args: [manager, --config=/etc/codedvolume/manager.yaml, --pod-name=$(POD_NAME)]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: metrics, containerPort: 8080}
            - {name: health, containerPort: 8081}
          readinessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          resources: {{ toJson .Values.manager.resources }}
          {{- include "codedvolume.unprivileged" . | nindent 10 }}
          volumeMounts:
            - {name: options, mountPath: /etc/codedvolume, readOnly: true}
      volumes:
        - name: options
          configMap: {name: codedvolume-manager}
