{{- if .Values.serviceMonitor.enabled }}
{{- range $component := list "operator" "dispatcher" }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "outboxd.metadata" (list $ (printf "outboxd-%s-metrics" $component)) | nindent 2 }}
    {{- include "outboxd.selector" $component | nindent 4 }}
spec:
  clusterIP: None
  selector:
    {{- include "outboxd.selector" $component | nindent 4 }}
  ports:
    - {name: metrics, port: 9090, targetPort: metrics}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "outboxd.metadataWith" (list . "outboxd" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: outboxd
  endpoints:
    - port: metrics
      interval: {{ .Values.serviceMonitor.interval }}
      {{- /* A series' `namespace` is its subscription's, not the pod's. */}}
      honorLabels: true
      relabelings:
        - action: replace
          targetLabel: job
          replacement: {{ include "outboxd.job" . }}
{{- end }}
