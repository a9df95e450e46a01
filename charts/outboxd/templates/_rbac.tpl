{{/*
A role and its binding to a component's ServiceAccount. Takes a dict:
  root, component
  purpose     what the rights are for, which ends the name and picks the rules below
  namespace   where they hold; without it, everywhere
*/}}
{{- define "outboxd.grant" -}}
{{- $kind := ternary "ClusterRole" "Role" (empty .namespace) }}
{{- /* The release's namespace is in the name, so that two releases never claim one object. */}}
{{- $name := printf "outboxd:%s:%s:%s" .root.Release.Namespace .component .purpose }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $name }}
  {{- with .namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "outboxd.labels" .root | nindent 4 }}
rules:
  {{- include (printf "outboxd.rules.%s.%s" .component .purpose) .root | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}
  {{- with .namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "outboxd.labels" .root | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: outboxd-{{ .component }}
    namespace: {{ .root.Release.Namespace | quote }}
{{- end }}

{{/* In each watched namespace. The dispatcher gets secret values sealed, from the database. */}}
{{- define "outboxd.rules.dispatcher.subscriptions" -}}
- apiGroups: [outboxd.dev]
  resources: {{ include "outboxd.subscriptions" . }}
  verbs: [list, watch]
- apiGroups: [outboxd.dev]
  resources: {{ include "outboxd.statuses" . }}
  verbs: [patch]
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
{{- end }}

{{/* The UID of kube-system tells one cluster from another. */}}
{{- define "outboxd.rules.dispatcher.namespaces" -}}
- apiGroups: [""]
  resources: [namespaces]
  resourceNames: [kube-system]
  verbs: [get]
{{- end }}

{{/* The API asks Kubernetes who a token is, and what it may do. */}}
{{- define "outboxd.rules.dispatcher.reviews" -}}
- apiGroups: [authentication.k8s.io]
  resources: [tokenreviews]
  verbs: [create]
- apiGroups: [authorization.k8s.io]
  resources: [subjectaccessreviews]
  verbs: [create]
{{- end }}

{{/* The rights in the API of one of its roles. Takes the role's name. */}}
{{- define "outboxd.rules.api" -}}
{{- $events := dict "publisher" "create" "viewer" "list, watch" "operator" "create, list, watch, delete" }}
{{- $deliveries := dict "viewer" "get, list" "operator" "get, list, update, delete" }}
{{- $customers := dict "viewer" "get, list" "customers" "get, list, create, delete" "operator" "get, list, create, delete" }}
{{- $rules := list }}
{{- range $resource, $verbs := dict "events" (get $events .) "deliveries" (get $deliveries .) "customers" (get $customers .) }}
{{- with $verbs }}
{{- $rules = append $rules (printf "- apiGroups: [outboxd.dev]\n  resources: [%s]\n  verbs: [%s]" $resource .) }}
{{- end }}
{{- end }}
{{- join "\n" $rules }}
{{- end }}

{{- define "outboxd.rules.cli.api" -}}
{{ include "outboxd.rules.api" "operator" }}
- apiGroups: [outboxd.dev]
  resources: {{ include "outboxd.subscriptions" . }}
  verbs: [get]
{{- end }}

{{/* In each watched namespace. It writes the Secrets of generated signing secrets. */}}
{{- define "outboxd.rules.operator.subscriptions" -}}
- apiGroups: [outboxd.dev]
  resources: {{ include "outboxd.subscriptions" . }}
  verbs: [get, list, watch]
- apiGroups: [outboxd.dev]
  resources: [eventtypes]
  verbs: [list, watch]
- apiGroups: [outboxd.dev]
  resources: [webhooksources]
  verbs: [get, list, watch]
- apiGroups: [outboxd.dev]
  resources: [eventtypes/status, webhooksources/status]
  verbs: [patch]
- apiGroups: [outboxd.dev]
  resources: {{ include "outboxd.statuses" . }}
  verbs: [patch]
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch, create, update]
- apiGroups: [""]
  resources: [services]
  verbs: [get, list, watch]
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
{{- end }}

{{/* Any namespace may share its events by an annotation, watched or not. */}}
{{- define "outboxd.rules.operator.namespaces" -}}
- apiGroups: [""]
  resources: [namespaces]
  verbs: [get, list, watch]
{{- end }}

{{/* In the release's namespace. RBAC cannot limit `create` to a name. */}}
{{- define "outboxd.rules.operator.install" -}}
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [outboxd-operator]
  verbs: [get, patch]
{{- $secrets := list }}
{{- if not .Values.sealingKey.existingSecret }}{{ $secrets = append $secrets "outboxd-sealing-key" }}{{ end }}
{{- if not .Values.database.existingSecret }}{{ $secrets = append $secrets "outboxd-postgres" }}{{ end }}
{{- with $secrets }}
- apiGroups: [""]
  resources: [secrets]
  verbs: [create]
- apiGroups: [""]
  resources: [secrets]
  resourceNames: [{{ join ", " . }}]
  verbs: [get]
{{- end }}
{{- end }}
