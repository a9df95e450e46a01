{{- /* After `helm upgrade --reuse-values` from a release without it, there is no such value. */}}
{{- if (.Values.public).enabled -}}
{{ include "outboxd.listener" (dict "root" . "name" "outboxd-public" "port" "public" "values" .Values.public) }}
{{- end }}
