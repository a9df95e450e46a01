{{- if .Values.prometheusRule.enabled }}
{{- $own := .Values.prometheusRule }}
{{- if not (or $own.selector .Values.serviceMonitor.enabled) }}
{{- fail "prometheusRule needs serviceMonitor.enabled, or a prometheusRule.selector that picks this release's series" }}
{{- end }}
{{- $selector := $own.selector | default (printf "job=%q" (include "outboxd.job" .)) }}
{{- $alerts := .Files.Get "files/alerts.yaml" | fromYaml }}
{{- range $alerts.groups }}
{{- range .rules }}
{{- $_ := set . "expr" (.expr | replace "$RELEASE" $selector | replace "$BACKLOG_AGE" (int64 $own.backlogAgeSeconds | toString)) }}
{{- $_ = mergeOverwrite .labels ($own.alertLabels | default dict) }}
{{- end }}
{{- end -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "outboxd.metadata" (list . "outboxd") | nindent 2 }}
    {{- with $own.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  {{- toYaml $alerts | nindent 2 }}
{{- end }}
