# The application's own PostgreSQL, with a certificate from a private CA. The test fills in the image.
apiVersion: v1
kind: Pod
metadata:
  name: shop-db
  namespace: outboxd
  labels: {app: shop-db}
spec:
  securityContext:
    runAsNonRoot: true
    runAsUser: 999
    fsGroup: 999
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: postgres
      image: POSTGRES_IMAGE
      args: [--ssl=on, --ssl-cert-file=/tls/tls.crt, --ssl-key-file=/tls/tls.key]
      env:
        - {name: POSTGRES_USER, value: admin}
        - {name: POSTGRES_DB, value: shop}
        - name: POSTGRES_PASSWORD
          valueFrom:
            secretKeyRef: {name: shop-db-admin, key: password}
        - {name: PGDATA, value: /var/run/postgresql/data}
        - {name: PGUSER, value: admin}
        - {name: PGDATABASE, value: shop}
      readinessProbe:
        tcpSocket: {port: 5432}
        periodSeconds: 1
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: data, mountPath: /var/run/postgresql}
        - {name: tls, mountPath: /tls}
  volumes:
    - {name: data, emptyDir: {}}
    - name: tls
      secret: {secretName: shop-db-server, defaultMode: 0o440}
---
apiVersion: v1
kind: Service
metadata: {name: shop-db-rw, namespace: outboxd}
spec:
  selector: {app: shop-db}
  ports: [{port: 5432}]
