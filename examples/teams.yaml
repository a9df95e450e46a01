# A card in a Microsoft Teams channel, through the workflow "When a Teams webhook request is received". Make the Secret first:
#   kubectl -n shop create secret generic teams --from-literal=url=https://...
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: teams
  namespace: shop
spec:
  urlSecretRef: {name: teams, key: url}
  matches:
    - types: [order.created]
  format: Template
  template:
    # A TextBlock reads Markdown, so the event's text goes in a TextRun, which does not.
    body: |
      {
        "type": "message",
        "attachments": [{
          "contentType": "application/vnd.microsoft.card.adaptive",
          "content": {
            "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
            "type": "AdaptiveCard",
            "version": "1.4",
            "body": [
              {"type": "TextBlock", "text": "New order", "weight": "Bolder"},
              {"type": "RichTextBlock", "inlines": [
                {"type": "TextRun", "text": {{ (data.total ~ " from " ~ data.customer.name)[:2000] }}}
              ]}
            ]
          }
        }]
      }
  rateLimit: {requests: 4, per: 1s}
  signing:
    scheme: None
