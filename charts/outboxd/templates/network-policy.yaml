{{- if .Values.networkPolicy.enabled }}
{{- range $component := list "operator" "dispatcher" }}
{{- $egress := get $.Values.networkPolicy (printf "%sEgress" $component) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "outboxd.metadata" (list $ (printf "outboxd-%s" $component)) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "outboxd.selector" $component | nindent 6 }}
  policyTypes: [Ingress{{ if $egress }}, Egress{{ end }}]
  ingress:
    - ports:
        - {protocol: TCP, port: 9090}
      {{- with $.Values.networkPolicy.metricsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- if and $.Values.api.enabled (eq $component "dispatcher") }}
    - ports:
        - {protocol: TCP, port: 8080}
      {{- with $.Values.networkPolicy.apiFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
    {{- if and ($.Values.public).enabled (eq $component "dispatcher") }}
    - ports:
        - {protocol: TCP, port: 8081}
      {{- with $.Values.networkPolicy.publicFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
  {{- with $egress }}
  egress:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
