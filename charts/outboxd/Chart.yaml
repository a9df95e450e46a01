apiVersion: v2
name: outboxd
description: Delivers a PostgreSQL transactional outbox to webhooks and Slack
type: application
# `make generate` sets both to the crate's version.
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [outbox, webhook, slack, postgresql, cloudevents]
annotations:
  artifacthub.io/license: Apache-2.0
