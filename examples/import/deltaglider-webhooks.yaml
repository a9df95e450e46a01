# A DeltaGlider proxy's configuration, with events going to two webhooks.
advanced:
  event_delivery:
    enabled: true
    webhook_url: https://hooks.example.com/indexer
    webhook_urls:
      - https://hooks.example.com/indexer
      - https://hooks.example.com/scanner
    webhook_headers:
      Authorization: Bearer ${env:EVENTS_TOKEN}
