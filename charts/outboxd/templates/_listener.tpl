{{/*
The Service of one of the dispatchers' listeners, and its Ingress if that has a host. Takes a dict:
  root
  name        of both objects
  port        the name of the container's port
  values      the listener's values
*/}}
{{- define "outboxd.listener" -}}
{{- $own := .values -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "outboxd.metadata" (list .root .name) | nindent 2 }}
  {{- with $own.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $own.service.type }}
  selector:
    {{- include "outboxd.selector" "dispatcher" | nindent 4 }}
  ports:
    - {name: {{ .port }}, port: {{ int $own.service.port }}, targetPort: {{ .port }}, appProtocol: {{ ternary "http" "https" (empty $own.tlsSecret) }}}
{{- if $own.ingress.host }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "outboxd.metadata" (list .root .name) | nindent 2 }}
  {{- with $own.ingress.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with $own.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with $own.ingress.tlsSecret }}
  tls:
    - {hosts: [{{ quote $own.ingress.host }}], secretName: {{ quote . }}}
  {{- end }}
  rules:
    - host: {{ quote $own.ingress.host }}
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: {{ .name }}, port: {name: {{ .port }}}}}}
{{- end }}
{{- end }}
