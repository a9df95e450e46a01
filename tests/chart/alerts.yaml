# promtool's tests of the alert rules. A sample is a minute.
rule_files: [rules.yaml]
evaluation_interval: 1m
tests:
  - name: a backlog stays stuck when its subscription moves to another dispatcher
    interval: 1m
    input_series:
      - series: outboxd_oldest_pending_age_seconds{job="outboxd/outboxd", pod="a", namespace="shop", kind="WebhookSubscription", subscription="crm"}
        values: 0+60x18 stale
      - series: outboxd_oldest_pending_age_seconds{job="outboxd/outboxd", pod="b", namespace="shop", kind="WebhookSubscription", subscription="crm"}
        values: _x19 1140+60x5 0x5
      - series: outboxd_oldest_pending_age_seconds{job="payments/outboxd", namespace="payments", kind="WebhookSubscription", subscription="of-another-release"}
        values: 9999x30
    alert_rule_test:
      - {alertname: OutboxdBacklogStuck, eval_time: 20m}
      - alertname: OutboxdBacklogStuck
        eval_time: 21m
        exp_alerts:
          - exp_labels: &crm {severity: warning, namespace: shop, kind: WebhookSubscription, subscription: crm}
            exp_annotations:
              summary: Events have waited too long to be delivered.
              description: shop/crm has had a delivery pending for 21m 0s. Its Delivering condition says why.
      - {alertname: OutboxdBacklogStuck, eval_time: 26m}

  - name: failed deliveries alert until they are requeued
    interval: 1m
    input_series:
      - series: outboxd_failed_deliveries{job="outboxd/outboxd", namespace="shop", kind="WebhookSubscription", subscription="crm"}
        values: 0 2x10 0
    alert_rule_test:
      - {alertname: OutboxdDeliveriesFailed, eval_time: 5m}
      - alertname: OutboxdDeliveriesFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: *crm
            exp_annotations:
              summary: Deliveries have run out of attempts.
              description: shop/crm has 2 failed deliveries. Fix the cause, then give the annotation outboxd.dev/requeue a new value.
      - {alertname: OutboxdDeliveriesFailed, eval_time: 12m}

  - name: each reason for being degraded has its own alert
    interval: 1m
    input_series:
      - series: outboxd_subscription_degraded{job="outboxd/outboxd", namespace="shop", kind="WebhookSubscription", subscription="crm", reason="FilterErrors"}
        values: 1x6 stale
      - series: outboxd_subscription_degraded{job="outboxd/outboxd", namespace="shop", kind="WebhookSubscription", subscription="crm", reason="MatchingLags"}
        values: _x4 1x6
    alert_rule_test:
      - {alertname: OutboxdMatchingLags, eval_time: 5m}
      - alertname: OutboxdFilterErrors
        eval_time: 5m
        exp_alerts:
          - exp_labels: *crm
            exp_annotations:
              summary: A filter is dropping events by error.
              description: The filter of shop/crm could not be evaluated for some events in the last hour. Its Degraded condition says why.
      - {alertname: OutboxdFilterErrors, eval_time: 9m}
      - alertname: OutboxdMatchingLags
        eval_time: 9m
        exp_alerts:
          - exp_labels: *crm
            exp_annotations:
              summary: Events are waiting to be matched against a filter.
              description: Events have waited over a minute to be matched for shop/crm, so they are not among its pending deliveries yet.

  - name: a portal with a suspended endpoint is information, since only its customer can mend that
    interval: 1m
    input_series:
      - series: outboxd_subscription_degraded{job="outboxd/outboxd", namespace="shop", kind="WebhookPortal", subscription="customers", reason="StoppedEndpoints"}
        values: 1x6
    alert_rule_test:
      - alertname: OutboxdEndpointsStopped
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: info, namespace: shop, kind: WebhookPortal, subscription: customers}
            exp_annotations:
              summary: Some customers get no webhooks.
              description: >-
                Endpoints of the portal shop/customers are suspended or blocked, and their events are kept.
                `outboxd customers list --failing` says whose they are.

  - name: only a circuit that stays open alerts
    interval: 1m
    input_series:
      - series: outboxd_subscription_state{job="outboxd/outboxd", namespace="shop", kind="WebhookSubscription", subscription="crm", state="CircuitOpen"}
        values: 1x6 stale
      - series: outboxd_subscription_state{job="outboxd/outboxd", namespace="shop", kind="WebhookSubscription", subscription="brief", state="CircuitOpen"}
        values: 1x3 stale
      - series: outboxd_subscription_state{job="outboxd/outboxd", namespace="shop", kind="WebhookSubscription", subscription="billing", state="Healthy"}
        values: 1x10
    alert_rule_test:
      - alertname: OutboxdCircuitOpen
        eval_time: 5m
        exp_alerts:
          - exp_labels: *crm
            exp_annotations:
              summary: An endpoint is down.
              description: The endpoint of shop/crm fails every request. Events are kept, and sent when it recovers.
      - {alertname: OutboxdCircuitOpen, eval_time: 8m}

  - name: no dispatcher is alive only when no operator sees one
    interval: 1m
    input_series:
      - series: outboxd_dispatchers_alive{job="outboxd/outboxd", namespace="outboxd", pod="a"}
        values: 2x4 0x5
      - series: outboxd_dispatchers_alive{job="outboxd/outboxd", namespace="outboxd", pod="cut-off"}
        values: 0x10
    alert_rule_test:
      - {alertname: OutboxdNoDispatcher, eval_time: 6m}
      - alertname: OutboxdNoDispatcher
        eval_time: 7m
        exp_alerts:
          - exp_labels: &install {severity: critical, job: outboxd/outboxd, namespace: outboxd}
            exp_annotations:
              summary: Nothing is being delivered.
              description: No dispatcher is alive, or the operator cannot reach the database.

  - name: routing stalls
    interval: 1m
    input_series:
      - series: outboxd_oldest_unrouted_age_seconds{job="outboxd/outboxd", namespace="outboxd"}
        values: 0+60x10
    alert_rule_test:
      - {alertname: OutboxdRoutingStalled, eval_time: 6m}
      - alertname: OutboxdRoutingStalled
        eval_time: 7m
        exp_alerts:
          - exp_labels: *install
            exp_annotations:
              summary: Committed events are not reaching their subscriptions' queues.
              description: The oldest unrouted event is 7m 0s old.

  - name: the leader goes, and then the standby that never took over
    interval: 1m
    input_series:
      - series: outboxd_operator_leader{job="outboxd/outboxd", pod="leader"}
        values: 1x9 stale
      - series: outboxd_operator_leader{job="outboxd/outboxd", pod="standby"}
        values: 0x16 stale
    alert_rule_test:
      - {alertname: OutboxdNoOperator, eval_time: 14m}
      - alertname: OutboxdNoOperator
        eval_time: 15m
        exp_alerts: &no-operator
          - exp_labels: {severity: critical, job: outboxd/outboxd}
            exp_annotations:
              summary: No operator is leading.
              description: Changes to subscriptions and Secrets take no effect, and nothing is watching the dispatchers.
      - {alertname: OutboxdNoOperator, eval_time: 18m, exp_alerts: *no-operator}

  - name: a source that refuses, beside one that is suspended on purpose
    interval: 1m
    input_series:
      - series: outboxd_source_state{job="outboxd/outboxd", namespace="shop", source="github", state="Refusing"}
        values: 1x9
      - series: outboxd_source_state{job="outboxd/outboxd", namespace="shop", source="stripe", state="Suspended"}
        values: 1x9
    alert_rule_test:
      - {alertname: OutboxdSourceRefusing, eval_time: 4m}
      - alertname: OutboxdSourceRefusing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, source: github}
            exp_annotations:
              summary: A sender's webhooks are not getting in.
              description: The WebhookSource shop/github refuses requests, or cannot be reached. Its Accepting condition says why.
