{{- $args := list }}
{{- if not .Values.sealingKey.existingSecret }}
{{- $args = append $args "--sealing-key-secret=outboxd-sealing-key" }}
{{- end }}
{{- with .Values.operator }}
{{- if not .migrate }}{{ $args = append $args "--no-migrate" }}{{ end }}
{{- range .globalNamespaces }}{{ $args = append $args (printf "--global-namespace=%s" .) }}{{ end }}
{{- with .adoptDatabase }}{{ $args = append $args (printf "--adopt-database=%s" .) }}{{ end }}
{{- end }}

{{- /* The password is made in the cluster, since a random value here would differ at each rendering. */}}
{{- $initArgs := list }}
{{- if not .Values.database.existingSecret }}
{{- $host := printf "outboxd-postgres.%s.svc.%s" .Release.Namespace .Values.clusterDomain }}
{{- $initArgs = list "trial-secret" "outboxd-postgres" (printf "--host=%s" $host) }}
{{- end }}

{{- include "outboxd.workload" (dict "root" . "component" "operator" "args" $args "env" list "mountsKey" .Values.sealingKey.existingSecret "initArgs" $initArgs) }}
