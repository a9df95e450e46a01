{{- if not .Values.database.existingSecret }}
{{- $selector := include "outboxd.selector" "postgres" -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "outboxd.metadata" (list . "outboxd-postgres") | nindent 2 }}
spec:
  selector:
    {{- $selector | nindent 4 }}
  ports:
    - {name: postgresql, port: 5432, targetPort: postgresql}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "outboxd.metadata" (list . "outboxd-postgres") | nindent 2 }}
    {{- $selector | nindent 4 }}
spec:
  serviceName: outboxd-postgres
  replicas: 1
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "outboxd.labels" . | nindent 8 }}
        {{- $selector | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.trialDatabase }}
      securityContext:
        {{- /* OpenShift gives each namespace its own range of ids, and refuses a pod that asks for others. */}}
        {{- if $.Capabilities.APIVersions.Has "security.openshift.io/v1" }}
        {{- toYaml (omit .podSecurityContext "runAsUser" "runAsGroup" "fsGroup") | nindent 8 }}
        {{- else }}
        {{- toYaml .podSecurityContext | nindent 8 }}
        {{- end }}
      {{- with .nodeSelector }}
      nodeSelector:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .tolerations }}
      tolerations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      containers:
        - name: postgres
          image: {{ quote .image }}
          env:
            - {name: POSTGRES_USER, value: outboxd}
            - {name: POSTGRES_DB, value: outboxd}
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: outboxd-postgres, key: password}
            {{- /* The image would trust loopback, which is where a port-forward comes from. */}}
            - {name: POSTGRES_INITDB_ARGS, value: --auth-host=scram-sha-256}
            {{- /* Below the volume's root, which PostgreSQL's user does not own. */}}
            - {name: PGDATA, value: /var/lib/postgresql/pgdata}
            {{- /* For a bare `psql` under `kubectl exec`. */}}
            - {name: PGUSER, value: outboxd}
          ports:
            - {name: postgresql, containerPort: 5432}
          {{- /* Over TCP, since the server that sets the database up listens on the socket only. */}}
          readinessProbe:
            exec:
              command: [pg_isready, --host=127.0.0.1]
            periodSeconds: 3
            timeoutSeconds: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          resources:
            {{- toYaml .resources | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql}
            - {name: socket, mountPath: /var/run/postgresql}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: socket, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ quote .storage }}
      {{- end }}
{{- end }}
