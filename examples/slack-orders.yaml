# Orders in #orders, one thread for each; the large ones in #sales too. Make the Secret first:
#   kubectl -n shop create secret generic slack --from-literal=token=xoxb-...
apiVersion: outboxd.dev/v1
kind: SlackRoute
metadata:
  name: orders
  namespace: shop
spec:
  botTokenSecretRef: {name: slack, key: token}
  matches:
    - types: ["order.*", "refund.*"]
  routes:
    - name: orders
      matches: [{types: ["order.*"]}]
      channel: "#orders"
    - name: large
      matches: [{types: [order.created], cel: data.total >= 1000}]
      channel: "#sales"
  channel: "#finance"
  threadBy: Subject
  username: Shop
  iconEmoji: ":package:"
