# Batches for the bulk API of Elasticsearch or OpenSearch. Make the Secret first:
#   kubectl -n shop create secret generic elasticsearch --from-literal='authorization=ApiKey ...'
# That API answers 200 even if it refuses some documents, and outboxd goes by the status alone. So map `data` as a type that
# takes any object, such as `flattened`, and watch the index's own errors.
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: elasticsearch
  namespace: shop
spec:
  url: https://search.example.com/events/_bulk?filter_path=errors
  httpVersion: HTTP1
  headers:
    - name: Authorization
      secretRef: {name: elasticsearch, key: authorization}
  batch: {maxEvents: 500, maxBytes: 2000000, maxWait: 2s}
  format: Template
  template:
    contentType: application/x-ndjson
    # With an _id, an event that arrives twice is one document. Every line must end with a newline, even the last.
    body: |
      {% for e in events -%}
      {"index": {"_id": "{{ e.source }} {{ e.id }}"}}
      {"@timestamp": {{ e.time }}, "type": {{ e.type }}, "subject": {{ e.subject }}, "data": {{ e.data }}}
      {% endfor %}
  signing:
    scheme: None
