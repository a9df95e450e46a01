{{- if .Values.api.enabled }}
{{- $api := .Values.api -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "outboxd.metadata" (list . "outboxd") | nindent 2 }}
  {{- with $api.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $api.service.type }}
  selector:
    {{- include "outboxd.selector" "dispatcher" | nindent 4 }}
  ports:
    - {name: api, port: {{ int $api.service.port }}, targetPort: api, appProtocol: {{ ternary "http" "https" (empty $api.tlsSecret) }}}
{{- with $api.ingress.host }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "outboxd.metadata" (list $ "outboxd") | nindent 2 }}
  {{- with $api.ingress.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with $api.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- if $api.ingress.tlsSecret }}
  tls:
    - {hosts: [{{ quote . }}], secretName: {{ quote $api.ingress.tlsSecret }}}
  {{- end }}
  rules:
    - host: {{ quote . }}
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: outboxd, port: {name: api}}}}
{{- end }}
{{- if $api.cliServiceAccount }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "outboxd.metadata" (list . "outboxd-cli") | nindent 2 }}
automountServiceAccountToken: false
{{- end }}
{{- if .Values.rbac.enabled }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "outboxd.metadata" (list . "outboxd-connect") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list]
  - apiGroups: [""]
    resources: [pods/portforward]
    verbs: [get, create]
{{- with $api.connectSubjects }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "outboxd.metadata" (list $ "outboxd-connect") | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: outboxd-connect
subjects:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}
