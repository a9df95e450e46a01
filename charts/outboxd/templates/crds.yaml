{{- /* Helm never upgrades a chart's crds/. They are read as data, since their descriptions have braces in them. */}}
{{- if .Values.crds.enabled }}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- $_ := set $crd.metadata "labels" (include "outboxd.labels" $ | fromYaml) }}
{{- $_ = set $crd.metadata "annotations" (include "outboxd.keep" $ | fromYaml) }}
---
{{ toYaml $crd }}
{{- end }}
{{- end }}
