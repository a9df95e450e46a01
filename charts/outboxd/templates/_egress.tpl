{{/* The egress rules of networkPolicy.strict. Takes (list ROOT COMPONENT). */}}
{{- define "outboxd.strictEgress" -}}
{{- $values := (first .).Values }}
{{- if not (and $values.networkPolicy.apiServerEgress $values.networkPolicy.databaseEgress) }}
{{- fail "networkPolicy.strict needs networkPolicy.apiServerEgress and networkPolicy.databaseEgress; hardened.yaml has examples" }}
{{- end -}}
- to:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: kube-system}
  ports: [{protocol: UDP, port: 53}, {protocol: TCP, port: 53}]
{{ concat $values.networkPolicy.apiServerEgress $values.networkPolicy.databaseEgress | toYaml }}
{{- if eq (last .) "dispatcher" }}
{{- $own := $values.dispatcher }}
{{- $private := list "0.0.0.0/8" "10.0.0.0/8" "100.64.0.0/10" "127.0.0.0/8" "169.254.0.0/16" "172.16.0.0/12" "192.168.0.0/16" }}
- to:
    - ipBlock: {cidr: 0.0.0.0/0, except: {{ toJson $private }}}
    - ipBlock: {cidr: "2000::/3"}
    {{- with $values.watchNamespaces }}
    - namespaceSelector:
        matchExpressions: [{key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }}}]
    {{- else }}
    - namespaceSelector: {}
    {{- end }}
    {{- range concat ($own.allowNetworks | default list) ($own.allowCustomerNetworks | default list) }}
    {{- $range := splitList "=" . | last }}
    - ipBlock: {cidr: "{{ $range }}{{ if not (contains "/" $range) }}{{ ternary "/128" "/32" (contains ":" $range) }}{{ end }}"}
    {{- end }}
{{- end }}
{{- end }}
