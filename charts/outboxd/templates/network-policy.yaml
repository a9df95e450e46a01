{{- $policy := .Values.networkPolicy }}
{{- if and $policy.strict (not $policy.enabled) }}
{{- fail "networkPolicy.strict needs networkPolicy.enabled" }}
{{- end }}
{{- if $policy.enabled }}
{{- range $component := list "operator" "dispatcher" }}
{{- $listeners := list (list 9090 $policy.metricsFrom) }}
{{- if eq $component "dispatcher" }}
{{- if $.Values.api.enabled }}{{ $listeners = append $listeners (list 8080 $policy.apiFrom) }}{{ end }}
{{- if ($.Values.public).enabled }}{{ $listeners = append $listeners (list 8081 $policy.publicFrom) }}{{ end }}
{{- end }}
{{- $ingress := list }}
{{- range $listeners }}
{{- $rule := dict "ports" (list (dict "protocol" "TCP" "port" (first .))) }}
{{- with last . }}{{ $_ := set $rule "from" . }}{{ end }}
{{- if or (last .) (not $policy.strict) }}{{ $ingress = append $ingress $rule }}{{ end }}
{{- end }}
{{- $egress := get $policy (printf "%sEgress" $component) | default list }}
{{- if $policy.strict }}
{{- $egress = concat (include "outboxd.strictEgress" (list $ $component) | fromYamlArray) $egress }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "outboxd.metadata" (list $ (printf "outboxd-%s" $component)) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "outboxd.selector" $component | nindent 6 }}
  policyTypes: [Ingress{{ if $egress }}, Egress{{ end }}]
  {{- with $ingress }}
  ingress:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with $egress }}
  egress:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
