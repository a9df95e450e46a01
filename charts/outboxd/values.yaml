# A namespace holds one release, so the objects have fixed names: outboxd-operator, outboxd-dispatcher and so on.

image:
  # No image is published. Build one with `make image IMAGE=...`, push it, and name it here.
  repository: localhost/outboxd
  # Empty means the chart's appVersion.
  tag: ""
  # sha256:..., which wins over the tag.
  digest: ""
  pullPolicy: IfNotPresent
# Such as [{name: registry-login}].
imagePullSecrets: []

database:
  # A Secret of the release's namespace with a URL such as postgresql://outboxd:PASSWORD@HOST:5432/DATABASE.
  # Without one, the chart runs the trial database below. Pods read it when they start.
  existingSecret: ""
  # A second Secret for the dispatchers, with the URL of a role that has only what outbox.grant_dispatcher() gives it.
  # Empty means existingSecret.
  dispatcherSecret: ""
  # The key that has the URL, in both Secrets. CloudNativePG writes `uri`.
  key: uri
  tls:
    # PostgreSQL's sslmode. Empty means verify-full with a caSecret, and prefer without. One in the URL wins;
    # with a caSecret, `require` there still checks who signed the server's certificate.
    mode: ""
    # A Secret with the certificate of the private CA that signed the server's.
    caSecret: ""
    caKey: ca.crt

# One PostgreSQL pod with no backups and no TLS, for trying outboxd out. Its volume and password outlive the release.
trialDatabase:
  image: docker.io/library/postgres:18
  storage: 2Gi
  # Empty means the cluster's default.
  storageClass: ""
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 999
    runAsGroup: 999
    fsGroup: 999
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
  nodeSelector: {}
  tolerations: []

# The key that encrypts subscriptions' secrets in the database: 32 bytes in base64, or a comma-separated list of such.
sealingKey:
  # A Secret of the release's namespace. Without one, the operator creates outboxd-sealing-key.
  existingSecret: ""
  # The key of existingSecret that has it.
  key: key

# Serve only these namespaces, and take rights to Secrets only there. They must exist. Empty means all.
watchNamespaces: []
clusterDomain: cluster.local
# Serve probes and metrics on IPv6 as well, for pods whose first address is one.
ipv6: false
# error, warn, info or debug.
logLevel: info
# Labels for every object.
commonLabels: {}

operator:
  # One leads and the rest stand by. Delivery goes on while there is none.
  replicas: 1
  # Whether it migrates the database at start. If not, it waits until someone has run `outboxd migrate`.
  migrate: true
  # Namespaces whose subscriptions may read every namespace's events.
  globalNamespaces: []
  # Takes over a database from another install, named as in the DatabaseOwnedElsewhere message.
  adoptDatabase: ""

  # The dispatcher has its own settings with the names and meanings of those from here on.
  resources:
    requests: {cpu: 20m, memory: 64Mi}
  terminationGracePeriodSeconds: 30
  # It is made only for two replicas or more.
  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1
  # A constraint without a labelSelector gets the Deployment's.
  topologySpreadConstraints:
    - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway}
  # The image's own user is 65532.
  podSecurityContext:
    runAsNonRoot: true
    seccompProfile: {type: RuntimeDefault}
  securityContext:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: {drop: [ALL]}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  # For the Deployment.
  annotations: {}
  podAnnotations: {}
  podLabels: {}
  serviceAccountAnnotations: {}
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  # Containers that start before outboxd's. One with `restartPolicy: Always` goes on running until outboxd has stopped,
  # which is what a proxy to the database needs.
  initContainers: []
  extraContainers: []

dispatcher:
  # They share the subscriptions between them.
  replicas: 2
  # Public addresses and the Services of a subscription's own namespace are always reachable. These open more, to one
  # namespace or to all: [NAMESPACE=]CIDR, such as shop=10.20.0.0/16, and [NAMESPACE=]GLOB, such as "*.corp.example.com".
  allowNetworks: []
  allowHosts: []
  # The endpoints of a WebhookPortal's customers reach public addresses only, whatever is allowed above. These CIDRs open more.
  allowCustomerNetworks: []
  # Ranges that look public but are inside the cluster.
  denyNetworks: []
  # Send through the HTTPS_PROXY, HTTP_PROXY and NO_PROXY of extraEnv. The proxy must then keep names from private addresses.
  proxyFromEnv: false
  # Set it if a mesh routes the dispatcher's requests by their Host header. An Istio sidecar is noticed without it.
  serviceMesh: false
  # Gives the counters of attempts and deliveries the label `type`, for the types that an EventType declares.
  metricsTypeLabel: false
  # Where Slack's Web API is. Empty means https://slack.com/api.
  slackApiUrl: ""
  # How long events and the records of their deliveries are kept.
  retain: 7d
  # The most records of successful deliveries that are kept.
  retainRows: 1000000
  # Drops pending and failed deliveries after this long, such as 30d. Empty means never.
  retainUndelivered: ""
  # Each replica's connections for deliveries. It uses up to 6 more for leases, routing and schemas, 8 for the API
  # and 10 for the public listener.
  databaseConnections: 8
  # A collector that takes traces by OTLP over HTTP, such as http://otel-collector.monitoring:4318.
  otlpEndpoint: ""

  # The limit also covers the two child processes that run filters, templates and schemas. docs/security.md lists
  # what can take memory. An idle subscription takes about 10 KiB, and each open request about 35 KiB more.
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 1Gi}
  # A stopping replica finishes its requests, each of which may take 2 minutes, and records them.
  terminationGracePeriodSeconds: 150
  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1
  topologySpreadConstraints:
    - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway}
    - {maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: ScheduleAnyway}
  podSecurityContext:
    runAsNonRoot: true
    seccompProfile: {type: RuntimeDefault}
  securityContext:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: {drop: [ALL]}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  annotations: {}
  podAnnotations: {}
  podLabels: {}
  serviceAccountAnnotations: {}
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  initContainers: []
  extraContainers: []

# The HTTP API, which the dispatchers serve behind the Service `outboxd`. The command line needs it too.
api:
  enabled: true
  service:
    type: ClusterIP
    port: 8080
    annotations: {}
  # A kubernetes.io/tls Secret to serve HTTPS with. Without one, tokens cross the pod network in the clear.
  tlsSecret: ""
  ingress:
    # Setting it creates an Ingress.
    host: ""
    className: ""
    annotations: {}
    # A kubernetes.io/tls Secret for that host.
    tlsSecret: ""
  # Who may find a dispatcher and port-forward to it, as the command line does: RBAC subjects, such as
  # {kind: Group, name: developers}. RBAC cannot limit that right to some pods, so it covers the release's namespace.
  connectSubjects: []
  # The ServiceAccount outboxd-cli, with every right in the API. The command line uses it for an admin whose kubeconfig
  # has a client certificate and no token.
  cliServiceAccount: true

# The listener for what the internet may reach, behind the Service `outboxd-public`: the WebhookSources, and the
# customers' API and page of each WebhookPortal. It has none of the API's routes.
public:
  enabled: true
  # How it is reached from outside, such as https://hooks.example.com. Empty means the Ingress's host, if there is one.
  url: ""
  service:
    type: ClusterIP
    port: 8081
    annotations: {}
  # A kubernetes.io/tls Secret to serve HTTPS with, as behind a LoadBalancer that does not.
  tlsSecret: ""
  ingress:
    # Setting it creates an Ingress.
    host: ""
    className: ""
    annotations: {}
    # A kubernetes.io/tls Secret for that host.
    tlsSecret: ""

# The roles and bindings of the ServiceAccounts.
rbac:
  enabled: true

# A cluster has one of each of the next three, so a second release turns them off.

# They are upgraded with the chart. Neither `helm uninstall` nor turning this off deletes them.
crds:
  enabled: true
# Lets only those who may read a namespace's Secrets write a spec that refers to one. It guards resources that outlive
# the release, so it stays as the CRDs do.
admissionPolicy:
  enabled: true
# Adds subscriptions to the built-in view, edit and admin roles, and makes the API's roles: outboxd-publisher,
# outboxd-customers, outboxd-viewer and outboxd-operator.
aggregatedRoles:
  enabled: true

# Closes the operator and the dispatcher to everything but scrapes, the API and the public listener.
networkPolicy:
  enabled: false
  # Admits only the peers that the lists below name, and limits egress: to DNS in kube-system, the API server and the
  # database, and for the dispatchers also to public addresses, the watched namespaces and the allowed networks.
  strict: false
  # The peers that may scrape, reach the API, and reach the public listener. Empty means any, or with `strict` none.
  metricsFrom: []
  apiFrom: []
  publicFrom: []
  # The egress rules that lead to the Kubernetes API server and to the database. `strict` needs both, and without it
  # they are not used.
  apiServerEgress: []
  databaseEgress: []
  # More egress rules for each. Without `strict`, empty leaves egress open, and a list must allow all that is needed.
  operatorEgress: []
  dispatcherEgress: []

# For the Prometheus Operator. The series get the label job="NAMESPACE/outboxd".
serviceMonitor:
  enabled: false
  interval: 30s
  # Whatever your Prometheus selects monitors by.
  labels: {}

prometheusRule:
  enabled: false
  labels: {}
  # Label matchers that pick this release's series, if the chart's ServiceMonitor is not what scrapes them.
  selector: ""
  # How long a delivery may be pending before OutboxdBacklogStuck fires.
  backlogAgeSeconds: 900
  # Labels for every alert, to route by.
  alertLabels: {}

# A ConfigMap for Grafana's dashboard sidecar.
grafanaDashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
  annotations: {}
