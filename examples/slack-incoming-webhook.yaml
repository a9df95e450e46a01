# The quickest way into one channel. Make the Secret first:
#   kubectl -n shop create secret generic slack-hook --from-literal=url=https://hooks.slack.com/services/...
apiVersion: outboxd.dev/v1
kind: SlackRoute
metadata:
  name: releases
  namespace: shop
spec:
  webhookUrlSecretRef: {name: slack-hook, key: url}
  matches:
    - types: [release.published]
