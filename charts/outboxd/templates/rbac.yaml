{{- if .Values.rbac.enabled }}
{{- range $component := list "operator" "dispatcher" }}
{{- include "outboxd.grant" (dict "root" $ "component" $component "purpose" "namespaces") }}
{{- range $.Values.watchNamespaces | default (list "") }}
{{- include "outboxd.grant" (dict "root" $ "component" $component "purpose" "subscriptions" "namespace" .) }}
{{- end }}
{{- end }}
{{- include "outboxd.grant" (dict "root" . "component" "operator" "purpose" "install" "namespace" .Release.Namespace) }}
{{- if .Values.api.enabled }}
{{- include "outboxd.grant" (dict "root" . "component" "dispatcher" "purpose" "reviews") }}
{{- if .Values.api.cliServiceAccount }}
{{- range .Values.watchNamespaces | default (list "") }}
{{- include "outboxd.grant" (dict "root" $ "component" "cli" "purpose" "api" "namespace" .) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
