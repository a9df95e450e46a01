# Each account's events in order, at a pace that a small service can take, and no sending into a void.
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: ledger
  namespace: shop
spec:
  url: http://ledger:8080/entries
  matches:
    - types: ["payment.*", "refund.*"]
      subjects: ["accounts/*"]
      excludeSubjects: ["accounts/test-*"]
  orderBy: Subject
  maxInFlight: 8
  rateLimit: {requests: 100, per: 1s}
  retry:
    maxAttempts: 100
    backoff: Fixed
    initialDelay: 30s
    onStatus: [408, 429, 500, 502, 503, 504]
  circuitBreaker: {failures: 5, maxProbeInterval: 30s}
  suspendAfterFailures: 3
  deletionPolicy: Drain
