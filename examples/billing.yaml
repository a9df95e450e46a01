# Every order event goes to the Service `billing` of this namespace, as a signed CloudEvent.
# The operator generates the signing secret, into the Secret `billing-signing`.
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: billing
  namespace: shop
spec:
  url: http://billing:8080/hooks
  matches:
    - types: ["order.*"]
