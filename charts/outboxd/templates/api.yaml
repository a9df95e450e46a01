{{- if .Values.api.enabled }}
{{- $api := .Values.api -}}
{{ include "outboxd.listener" (dict "root" . "name" "outboxd" "port" "api" "values" $api) }}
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
