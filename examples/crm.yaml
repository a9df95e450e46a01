# Large orders and all customer events, with only the data as the body, and quicker retries than the default.
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: crm
  namespace: shop
spec:
  url: http://crm:8080/events
  format: Data
  matches:
    - types: ["order.created"]
      cel: data.total >= 100
    - types: ["customer.*"]
  timeout: 5s
  retry:
    maxAttempts: 50
    initialDelay: 500ms
    maxDelay: 5m
