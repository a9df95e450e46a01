# Tells the people on call when a delivery of this namespace has failed for good, at most every ten minutes for each
# subscription. It uses the same Secret as slack-orders.yaml.
apiVersion: outboxd.dev/v1
kind: SlackRoute
metadata:
  name: on-call
  namespace: shop
spec:
  botTokenSecretRef: {name: slack, key: token}
  channel: "#shop-oncall"
  matches:
    - types: [outboxd.delivery.failed]
  dampen:
    - window: 10m
  template:
    text: "{{ event.subject }} gave up on {{ data.event_type }}"
    blocks: |
      [
        {"type": "section", "text": {"type": "mrkdwn",
          "text": "<!here> *{{ event.subject }}* gave up on `{{ data.event_type }}` {{ data.event_subject }}"}},
        {"type": "context", "elements": [{"type": "mrkdwn", "text": "Attempt {{ data.attempts }}: {{ data.error }}"}]}
      ]
