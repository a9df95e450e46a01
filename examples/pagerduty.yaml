# An alert through PagerDuty's Events API v2, which wants its key in the body. Make the Secret first:
#   kubectl -n shop create secret generic pagerduty --from-literal=routingKey=...
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: pagerduty
  namespace: shop
spec:
  url: https://events.pagerduty.com/v2/enqueue
  matches:
    - types: [payment.failed]
  format: Template
  template:
    secrets:
      routingKey: {name: pagerduty, key: routingKey}
    # With a dedup_key, an event that arrives twice opens one alert.
    body: |
      {
        "routing_key": {{ secrets.routingKey }},
        "event_action": "trigger",
        "dedup_key": {{ event.id[:255] }},
        "payload": {
          "summary": {{ ("A payment failed: " ~ data.reason)[:500] }},
          "source": {{ event.source }},
          "severity": "error",
          "timestamp": {{ event.time }},
          "custom_details": {"subject": {{ event.subject }}, "total": {{ data.total }}}
        }
      }
  retry:
    onStatus: [429, 500, 502, 503, 504]
  signing:
    scheme: None
