# A sender with a scheme of its own. It signs "<seconds>.<body>", and a body is such as
# {"event": {"id": "e_1", "name": "parcel.delivered"}}, which becomes the type shipping.parcel.delivered.
apiVersion: outboxd.dev/v1
kind: WebhookSource
metadata:
  name: carrier
  namespace: shop
spec:
  provider: Custom
  secretRef: {name: carrier-webhook, key: secret}
  custom:
    header: X-Carrier-Signature
    prefix: sha256=
    content: TimestampDotBody
    timestampHeader: X-Carrier-Timestamp
    idPath: event.id
    typePath: event.name
  typePrefix: shipping.
  tolerance: 2m
  rotationGrace: 1h
  suspend: false
