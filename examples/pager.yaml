# A body of your own, to a URL that holds a token, at most once an hour for each warehouse. Make the Secret first:
#   kubectl -n shop create secret generic pager-url --from-literal=url=https://...
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: pager
  namespace: shop
spec:
  urlSecretRef: {name: pager-url, key: url}
  matches:
    - types: [stock.low]
      data: {item.category: [fresh, frozen]}
  dampen:
    - {types: [stock.low], window: 1h}
  format: Template
  template:
    body: |
      {"summary": "{{ data.item.name }} is low in {{ event.subject }}", "left": {{ data.left }}}
  signing:
    scheme: None
