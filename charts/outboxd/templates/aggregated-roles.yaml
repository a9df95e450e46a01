{{- if .Values.aggregatedRoles.enabled }}
{{- /* Kubernetes itself adds view to edit, and edit to admin. Nobody gets to write a status. */}}
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "get, list, watch, create, update, patch, delete, deletecollection" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: outboxd-{{ $role }}
  labels:
    {{- include "outboxd.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [outboxd.dev]
    resources: {{ include "outboxd.resources" $ }}
    verbs: [{{ $verbs }}]
{{- end }}
{{- /* Events hold data, so `view` gets none of these. Whoever may edit subscriptions could receive it anyway. */}}
{{- range $role := list "publisher" "customers" "viewer" "operator" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: outboxd-{{ $role }}
  labels:
    {{- include "outboxd.labels" $ | nindent 4 }}
    {{- if eq $role "operator" }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    {{- end }}
rules:
  {{- include "outboxd.rules.api" $role | nindent 2 }}
  {{- if has $role (list "viewer" "operator") }}
  - apiGroups: [outboxd.dev]
    resources: {{ include "outboxd.resources" $ }}
    verbs: [get, list, watch]
  {{- end }}
{{- end }}
{{- end }}
