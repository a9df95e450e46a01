# The shop's own customers register endpoints. Each gets the order events whose extension `customer` names it.
apiVersion: outboxd.dev/v1
kind: WebhookPortal
metadata:
  name: customers
  namespace: shop
spec:
  matches:
    - types: ["order.*"]
  maxEndpoints: 10
  allowHttp: false
  suspendAfterFailures: 20
  page:
    title: Shop webhooks
    accentColor: "#4f46e5"
    frameAncestors: ["https://app.example.com"]
