{{/*
A component's ServiceAccount, Deployment and PodDisruptionBudget. Takes a dict:
  root, component
  args        its own flags
  env         its own variables
  mountsKey   whether it reads the sealing key from a file
  servesApi   whether it serves the HTTP API
  public      the values of the public listener, if it has one
  initArgs    if given, outboxd is first run with these
*/}}
{{- define "outboxd.workload" -}}
{{- $root := .root }}
{{- $values := $root.Values }}
{{- $own := get $values .component }}
{{- $name := printf "outboxd-%s" .component }}
{{- $selector := include "outboxd.selector" .component }}
{{- if kindIs "invalid" $values.watchNamespaces }}
{{- fail "watchNamespaces is null; list the namespaces, or set it to [] to serve every namespace" }}
{{- end }}
{{- $tls := $values.database.tls }}
{{- if and (not $values.database.existingSecret) (or $tls.mode $tls.caSecret) }}
{{- fail "database.tls needs database.existingSecret: the trial database has no TLS" }}
{{- end }}

{{- if and $values.database.dispatcherSecret (not $values.database.existingSecret) }}
{{- fail "database.dispatcherSecret needs database.existingSecret: the trial database has only one role" }}
{{- end }}
{{- $databaseSecret := and (eq .component "dispatcher") $values.database.dispatcherSecret | default $values.database.existingSecret | default "outboxd-postgres" }}

{{- $args := concat (list .component) .args (list (printf "--metrics-listen=%s:9090" (ternary "[::]" "0.0.0.0" $values.ipv6))) }}
{{- $args = append $args (printf "--cluster-domain=%s" $values.clusterDomain) }}
{{- $args = append $args (printf "--log-level=%s" $values.logLevel) }}
{{- range $values.watchNamespaces }}
{{- $args = append $args (printf "--watch-namespace=%s" .) }}
{{- end }}

{{- $volumes := list }}
{{- $mounts := list }}
{{- if .mountsKey }}
{{- $key := ternary $values.sealingKey.key "key" (not (empty $values.sealingKey.existingSecret)) }}
{{- $secret := dict "secretName" ($values.sealingKey.existingSecret | default "outboxd-sealing-key") "items" (list (dict "key" $key "path" "key")) }}
{{- $volumes = append $volumes (dict "name" "sealing-key" "secret" $secret) }}
{{- $mounts = append $mounts (dict "name" "sealing-key" "mountPath" "/etc/outboxd/sealing" "readOnly" true) }}
{{- $args = append $args "--sealing-key-file=/etc/outboxd/sealing/key" }}
{{- end }}
{{- $annotations := dict "kubectl.kubernetes.io/default-container" .component }}
{{- if .servesApi }}
{{- $args = append $args (printf "--listen=%s:8080" (ternary "[::]" "0.0.0.0" $values.ipv6)) }}
{{- /* The command line reads these two. */}}
{{- $_ := set $annotations "outboxd.dev/api-scheme" (ternary "http" "https" (empty $values.api.tlsSecret)) }}
{{- if $values.api.cliServiceAccount }}{{ $_ = set $annotations "outboxd.dev/cli-service-account" "outboxd-cli" }}{{ end }}
{{- with $values.api.tlsSecret }}
{{- $volumes = append $volumes (dict "name" "api-tls" "secret" (dict "secretName" .)) }}
{{- $mounts = append $mounts (dict "name" "api-tls" "mountPath" "/etc/outboxd/api" "readOnly" true) }}
{{- $args = concat $args (list "--tls-cert-file=/etc/outboxd/api/tls.crt" "--tls-key-file=/etc/outboxd/api/tls.key") }}
{{- end }}
{{- end }}
{{- with .public }}
{{- $args = append $args (printf "--public-listen=%s:8081" (ternary "[::]" "0.0.0.0" $values.ipv6)) }}
{{- $ingressUrl := and .ingress.host (printf "%s://%s" (ternary "http" "https" (empty .ingress.tlsSecret)) .ingress.host) }}
{{- with .url | default $ingressUrl }}{{ $args = append $args (printf "--public-url=%s" .) }}{{ end }}
{{- with .tlsSecret }}
{{- $volumes = append $volumes (dict "name" "public-tls" "secret" (dict "secretName" .)) }}
{{- $mounts = append $mounts (dict "name" "public-tls" "mountPath" "/etc/outboxd/public" "readOnly" true) }}
{{- $args = concat $args (list "--public-tls-cert-file=/etc/outboxd/public/tls.crt" "--public-tls-key-file=/etc/outboxd/public/tls.key") }}
{{- end }}
{{- end }}
{{- if $tls.caSecret }}
{{- /* Only the certificate: CloudNativePG keeps the CA's private key in the same Secret. */}}
{{- $secret := dict "secretName" $tls.caSecret "items" (list (dict "key" $tls.caKey "path" "ca.crt")) }}
{{- $volumes = append $volumes (dict "name" "database-ca" "secret" $secret) }}
{{- $mounts = append $mounts (dict "name" "database-ca" "mountPath" "/etc/outboxd/database" "readOnly" true) }}
{{- end -}}

apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "outboxd.metadata" (list $root $name) | nindent 2 }}
  {{- with $own.serviceAccountAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "outboxd.metadata" (list $root $name) | nindent 2 }}
    {{- $selector | nindent 4 }}
    app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  {{- with $own.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  replicas: {{ $own.replicas }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (fromYaml $selector) ($own.podLabels | default dict) (include "outboxd.labels" $root | fromYaml) | toYaml | nindent 8 }}
      annotations:
        {{- merge $annotations ($own.podAnnotations | default dict) | toYaml | nindent 8 }}
    spec:
      serviceAccountName: {{ $name }}
      {{- /* A Service called outboxd-something would set OUTBOXD_ variables, which are read as flags. */}}
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ $own.terminationGracePeriodSeconds }}
      {{- $constraints := list }}
      {{- range $own.topologySpreadConstraints }}
      {{- $default := dict "labelSelector" (dict "matchLabels" (fromYaml $selector)) }}
      {{- $constraints = append $constraints (ternary . (merge $default .) (hasKey . "labelSelector")) }}
      {{- end }}
      {{- $optional := pick $own "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- $_ := set $optional "securityContext" $own.podSecurityContext }}
      {{- $_ = set $optional "imagePullSecrets" $values.imagePullSecrets }}
      {{- $_ = set $optional "topologySpreadConstraints" $constraints }}
      {{- $_ = set $optional "volumes" (concat $volumes ($own.extraVolumes | default list)) }}
      {{- range $field, $value := $optional }}
      {{- if $value }}
      {{- dict $field $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- if or .initArgs $own.initContainers }}
      initContainers:
        {{- with $own.initContainers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
        {{- with .initArgs }}
        - name: {{ first . }}
          {{- include "outboxd.container" (list $root $own .) | nindent 10 }}
        {{- end }}
      {{- end }}
      containers:
        - name: {{ .component }}
          {{- include "outboxd.container" (list $root $own $args) | nindent 10 }}
          env:
            - name: DATABASE_URL
              valueFrom:
                secretKeyRef:
                  name: {{ $databaseSecret | quote }}
                  key: {{ ternary "uri" $values.database.key (empty $values.database.existingSecret) | quote }}
            {{- if or $tls.mode $tls.caSecret }}
            - name: PGSSLMODE
              value: {{ $tls.mode | default "verify-full" }}
            {{- end }}
            {{- if $tls.caSecret }}
            - name: PGSSLROOTCERT
              value: /etc/outboxd/database/ca.crt
            {{- end }}
            {{- with concat .env ($own.extraEnv | default list) }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 9090}
            {{- if .servesApi }}
            - {name: api, containerPort: 8080}
            {{- end }}
            {{- if .public }}
            - {name: public, containerPort: 8081}
            {{- end }}
            {{- if or .servesApi .public }}
          {{- /* The Service needs a moment to stop sending requests here. */}}
          lifecycle:
            preStop:
              sleep: {seconds: 3}
            {{- end }}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 3
            timeoutSeconds: 3
          {{- with concat $mounts ($own.extraVolumeMounts | default list) }}
          volumeMounts:
            {{- toYaml . | nindent 12 }}
          {{- end }}
        {{- with $own.extraContainers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- if and $own.podDisruptionBudget.enabled (gt (int $own.replicas) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "outboxd.metadata" (list $root $name) | nindent 2 }}
spec:
  maxUnavailable: {{ $own.podDisruptionBudget.maxUnavailable }}
  {{- /* While the database is down no pod is ready, which must not block a drain. */}}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
{{- end }}
{{- end }}

{{/* What every outboxd container has. Takes (list ROOT COMPONENT-VALUES ARGS). */}}
{{- define "outboxd.container" -}}
{{- $root := index . 0 }}
{{- $own := index . 1 -}}
image: {{ include "outboxd.image" $root | quote }}
imagePullPolicy: {{ $root.Values.image.pullPolicy }}
args:
  {{- index . 2 | toYaml | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  {{- toYaml $own.securityContext | nindent 2 }}
resources:
  {{- toYaml $own.resources | nindent 2 }}
{{- end }}
