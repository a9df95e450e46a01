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
  {{- include "outboxd.metadataWith" (list . "outboxd" $own.labels) | nindent 2 }}
spec:
  {{- toYaml $alerts | nindent 2 }}
{{- end }}
