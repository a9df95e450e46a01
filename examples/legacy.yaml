# A receiver that checks a GitHub-style signature, with a secret that it already has. It is paused for now:
# events are collected, and are sent when `suspend` is removed. Make the Secret first:
#   kubectl -n shop create secret generic legacy-hook --from-literal=secret=...
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: legacy
  namespace: shop
spec:
  url: https://legacy.example.com/hook
  format: Data
  signing:
    secretRef: {name: legacy-hook, key: secret}
    custom: {header: X-Hub-Signature-256, prefix: sha256=, encoding: Hex, content: Body}
  suspend: true
