# Settings unlike the defaults, for as many values as can be set at once.
image:
  repository: registry.example.com/outboxd
  tag: next
  pullPolicy: Always
imagePullSecrets: [{name: registry-login}]
database:
  existingSecret: database
  dispatcherSecret: dispatcher-database
  key: url
  tls: {mode: verify-ca, caSecret: database-ca, caKey: root.pem}
sealingKey: {existingSecret: keys, key: current}
watchNamespaces: [shop, payments]
clusterDomain: cluster.example
ipv6: true
logLevel: debug
commonLabels: {team: platform}

operator:
  migrate: false
  globalNamespaces: [audit]
  adoptDatabase: 0b0e7a52-5c0c-4d55-a5a0-0d1f6f1f3a11/outboxd
  <<: &pod
    replicas: 3
    resources:
      requests: {cpu: 300m, memory: 300Mi}
      limits: {memory: 1Gi}
    terminationGracePeriodSeconds: 200
    podDisruptionBudget: {maxUnavailable: 50%}
    topologySpreadConstraints:
      - maxSkew: 2
        topologyKey: example.com/rack
        whenUnsatisfiable: DoNotSchedule
        labelSelector:
          matchLabels: {team: platform}
    podSecurityContext: {runAsUser: 1234}
    securityContext: {runAsGroup: 1234}
    nodeSelector: {kubernetes.io/os: linux}
    tolerations: [{key: dedicated, operator: Exists}]
    affinity:
      nodeAffinity:
        requiredDuringSchedulingIgnoredDuringExecution:
          nodeSelectorTerms: [{matchExpressions: [{key: kubernetes.io/arch, operator: Exists}]}]
    priorityClassName: system-cluster-critical
    annotations: {example.com/owner: platform}
    podAnnotations: {example.com/logs: json}
    podLabels: {tier: backend}
    serviceAccountAnnotations: {example.com/identity: outboxd}
    extraEnv: [{name: HTTPS_PROXY, value: "http://proxy.example.com:3128"}]
    extraVolumes: [{name: roots, configMap: {name: roots}}]
    extraVolumeMounts: [{name: roots, mountPath: /etc/ssl/certs}]
    initContainers:
      - name: database-proxy
        image: registry.example.com/proxy
        args: [shop-db]
        restartPolicy: Always
        securityContext: &restricted {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
    extraContainers: [{name: logs, image: registry.example.com/logs, args: [follow], securityContext: *restricted}]

dispatcher:
  <<: *pod
  allowNetworks: [shop=10.20.0.0/16, "fd00::/8"]
  allowHosts: ["*.corp.example.com"]
  allowCustomerNetworks: [10.30.0.0/16]
  denyNetworks: [34.118.224.0/20]
  proxyFromEnv: true
  serviceMesh: true
  metricsTypeLabel: true
  slackApiUrl: https://slack.example.com/api
  retain: 1d12h
  retainRows: 20000000
  retainUndelivered: 30d
  databaseConnections: 16
  otlpEndpoint: http://collector.monitoring:4318

api:
  service: {type: NodePort, port: 443, annotations: {team: platform}}
  tlsSecret: api-tls
  ingress: {host: events.example.com, className: nginx, annotations: {team: platform}, tlsSecret: events-tls}
  connectSubjects: [{kind: Group, name: developers}]
  cliServiceAccount: false
public:
  url: https://example.com/hooks
  service: {type: LoadBalancer, port: 443, annotations: {team: platform}}
  tlsSecret: public-tls
  ingress: {host: hooks.example.com, className: nginx, annotations: {team: platform}, tlsSecret: hooks-tls}
networkPolicy:
  enabled: true
  strict: true
  apiServerEgress: [{ports: [{port: 6443}]}]
  databaseEgress: [{ports: [{port: 5432}]}]
  publicFrom: [{ipBlock: {cidr: 192.0.2.0/24}}]
  apiFrom: [{namespaceSelector: {}}]
  metricsFrom: [{podSelector: {}}]
  operatorEgress: [{ports: [{port: 443}]}]
  dispatcherEgress: [{ports: [{port: 443}]}]
serviceMonitor:
  enabled: true
  interval: 1m
  labels: {release: prometheus}
prometheusRule:
  enabled: true
  labels: {release: prometheus}
  selector: cluster="west"
  backlogAgeSeconds: 3600
  alertLabels: {team: platform}
grafanaDashboard:
  enabled: true
  labels: {grafana_dashboard: "yes"}
  annotations: {grafana_folder: Platform}
