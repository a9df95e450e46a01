{{/* The labels of an object. Takes the root context. */}}
{{- define "outboxd.labels" -}}
app.kubernetes.io/part-of: outboxd
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- with .Values.commonLabels }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* The labels that pick one component's pods. Takes the component's name. */}}
{{- define "outboxd.selector" -}}
app.kubernetes.io/name: outboxd
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* The name, namespace and labels of an object. Takes (list ROOT NAME). */}}
{{- define "outboxd.metadata" -}}
{{- $root := first . -}}
name: {{ last . }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "outboxd.labels" $root | nindent 2 }}
{{- end }}

{{/* The same with more labels, which win over the common ones. Takes (list ROOT NAME LABELS). */}}
{{- define "outboxd.metadataWith" -}}
{{- $metadata := include "outboxd.metadata" (initial .) | fromYaml -}}
{{- range $key, $value := last . }}{{ $_ := set $metadata.labels $key $value }}{{ end -}}
{{ toYaml $metadata }}
{{- end }}

{{/* The annotations of an object that outlives the release. */}}
{{- define "outboxd.keep" -}}
helm.sh/resource-policy: keep
argocd.argoproj.io/sync-options: Delete=false,Prune=false
{{- end }}

{{- define "outboxd.image" -}}
{{- with .Values.image -}}
{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end }}
{{- end }}

{{/* The resources that declare subscriptions. */}}
{{- define "outboxd.subscriptions" -}}
[webhooksubscriptions, slackroutes, webhookportals]
{{- end }}

{{/* Every resource of the CRDs. */}}
{{- define "outboxd.resources" -}}
[webhooksubscriptions, slackroutes, webhookportals, eventtypes, webhooksources]
{{- end }}

{{/* The statuses of the subscriptions only, which the dispatcher writes too. */}}
{{- define "outboxd.statuses" -}}
[webhooksubscriptions/status, slackroutes/status, webhookportals/status]
{{- end }}

{{- define "outboxd.job" -}}
{{ .Release.Namespace }}/outboxd
{{- end }}
