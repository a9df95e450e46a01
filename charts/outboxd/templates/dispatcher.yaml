{{- $args := list }}
{{- $env := list }}
{{- with .Values.dispatcher }}
{{- range .allowNetworks }}{{ $args = append $args (printf "--allow-network=%s" .) }}{{ end }}
{{- range .allowHosts }}{{ $args = append $args (printf "--allow-host=%s" .) }}{{ end }}
{{- range .allowCustomerNetworks }}{{ $args = append $args (printf "--allow-customer-network=%s" .) }}{{ end }}
{{- range .denyNetworks }}{{ $args = append $args (printf "--deny-network=%s" .) }}{{ end }}
{{- if .proxyFromEnv }}{{ $args = append $args "--proxy-from-env" }}{{ end }}
{{- if .metricsTypeLabel }}{{ $args = append $args "--metrics-type-label" }}{{ end }}
{{- with .slackApiUrl }}{{ $args = append $args (printf "--slack-api-url=%s" .) }}{{ end }}
{{- $args = append $args (printf "--retain=%s" .retain) }}
{{- $args = append $args (printf "--retain-rows=%d" (int64 .retainRows)) }}
{{- with .retainUndelivered }}{{ $args = append $args (printf "--retain-undelivered=%s" .) }}{{ end }}
{{- $args = append $args (printf "--database-connections=%d" (int64 .databaseConnections)) }}
{{- if .serviceMesh }}{{ $args = append $args "--service-mesh" }}{{ end }}
{{- /* Istio puts this annotation on a pod that has its sidecar. Without it, the variable is empty. */}}
{{- $sidecar := dict "fieldRef" (dict "fieldPath" "metadata.annotations['sidecar.istio.io/status']") }}
{{- $env = append $env (dict "name" "OUTBOXD_SERVICE_MESH" "valueFrom" $sidecar) }}
{{- with .otlpEndpoint }}{{ $env = append $env (dict "name" "OTEL_EXPORTER_OTLP_ENDPOINT" "value" .) }}{{ end }}
{{- end }}

{{- $public := and (.Values.public).enabled .Values.public }}
{{- include "outboxd.workload" (dict "root" . "component" "dispatcher" "args" $args "env" $env "mountsKey" true "servesApi" .Values.api.enabled "public" $public) }}
