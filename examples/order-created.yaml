# What the data of order.created must look like.
apiVersion: outboxd.dev/v1
kind: EventType
metadata: {name: order-created, namespace: shop}
spec:
  type: order.created
  version: 1
  description: A customer has placed an order, and has not paid yet.
  schema:
    type: object
    required: [total]
    properties:
      id: {type: integer}
      total: {type: number, minimum: 0}
  example: {id: 7, total: 120}
  onInvalid: Reject
