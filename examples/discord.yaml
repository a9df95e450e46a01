# A message in a Discord channel. With ?wait=true, Discord answers only once it has saved the message. Make the Secret first:
#   kubectl -n shop create secret generic discord --from-literal='url=https://discord.com/api/webhooks/...?wait=true'
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: discord
  namespace: shop
spec:
  urlSecretRef: {name: discord, key: url}
  matches:
    - types: [order.created]
  format: Template
  template:
    # The event's text goes in a code span, so that it is not read as Markdown.
    body: |
      {
        "content": "New order: `{{ (data.total ~ ' from ' ~ data.customer.name)[:900] | replace('`', "'") | replace('\n', ' ') }}`",
        "allowed_mentions": {"parse": []}
      }
  orderBy: All
  rateLimit: {requests: 30, per: 1m}
  signing:
    scheme: None
