# Values for production. Copy this file, and change the lines that are marked as examples. docs/install.md shows how to
# make the roles and the Secrets that it names.

# The operator then has rights to Secrets only in these namespaces.
watchNamespaces: [shop] # an example

database:
  existingSecret: outboxd-database
  # The dispatchers face the network, so their role cannot change the schema or who may publish.
  dispatcherSecret: outboxd-dispatcher-database
  tls:
    mode: verify-full
    # Empty trusts the public CAs. Amazon RDS, Cloud SQL and CloudNativePG have their own.
    caSecret: ""

# With both Secrets supplied, the operator has no right to Secrets in its own namespace either.
sealingKey:
  existingSecret: outboxd-key

operator:
  resources:
    limits: {memory: 1Gi}

api:
  # Without this account, nobody gets every right in the API by being able to make tokens in outboxd's namespace.
  cliServiceAccount: false

networkPolicy:
  enabled: true
  strict: true
  metricsFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring} # an example
  # The command line needs no entry, because it port-forwards.
  apiFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: shop} # an example
  publicFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: ingress} # an example
  # `kubectl -n default get endpointslices kubernetes` shows its addresses and its port.
  apiServerEgress:
    - to: [{ipBlock: {cidr: 10.0.0.1/32}}] # an example
      ports: [{port: 443}, {port: 6443}]
  databaseEgress:
    - to: [{ipBlock: {cidr: 10.0.1.0/24}}] # an example
      ports: [{port: 5432}]
