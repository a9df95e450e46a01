# Takes GitHub's webhooks at /in/shop/github, as events such as github.pull_request.opened. First:
#   kubectl -n shop create secret generic github-webhook --from-literal=secret="$(openssl rand -hex 32)"
apiVersion: outboxd.dev/v1
kind: WebhookSource
metadata:
  name: github
  namespace: shop
spec:
  provider: GitHub
  secretRef: {name: github-webhook, key: secret}
