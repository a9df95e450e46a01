# Another team's events. That team consents with:
#   kubectl annotate namespace shop outboxd.dev/share-with=analytics
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata:
  name: warehouse
  namespace: analytics
spec:
  url: http://loader/events
  fromNamespaces: [shop]
