# Another team's events, starting with those of the last week. That team consents with:
#   kubectl annotate namespace shop outboxd.dev/share-with=analytics
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: warehouse
  namespace: analytics
spec:
  url: http://loader/events
  fromNamespaces: [shop]
  backfill: 7d
