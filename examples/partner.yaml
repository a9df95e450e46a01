# A partner behind OAuth 2.0 and mutual TLS. Make the Secrets first:
#   kubectl -n shop create secret generic partner-oauth --from-literal=clientSecret=...
#   kubectl -n shop create secret generic partner-ca --from-file=ca.crt
#   kubectl -n shop create secret tls partner-client --cert=tls.crt --key=tls.key
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: partner
  namespace: shop
spec:
  url: https://api.partner.example/v2/events
  format: CloudEventsBinary
  oauth2:
    tokenUrl: https://login.partner.example/oauth/token
    clientId: shop
    clientSecretRef: {name: partner-oauth, key: clientSecret}
    scopes: [events.write]
    audience: https://api.partner.example
  tls:
    caSecretRef: {name: partner-ca, key: ca.crt}
    clientCertSecretName: partner-client
  headers:
    - {name: X-Tenant, value: shop}
