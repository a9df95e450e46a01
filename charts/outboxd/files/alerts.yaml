# The chart fills in $RELEASE, the label matchers of its series, and $BACKLOG_AGE.
# A subscription's series move between dispatchers, so each rule drops the pod's labels.
groups:
  - name: outboxd
    rules:
      - alert: OutboxdBacklogStuck
        expr: max by (namespace, kind, subscription) (outboxd_oldest_pending_age_seconds{$RELEASE}) > $BACKLOG_AGE
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Events have waited too long to be delivered.
          description: >-
            {{ $labels.namespace }}/{{ $labels.subscription }} has had a delivery pending for
            {{ $value | humanizeDuration }}. Its Delivering condition says why.

      - alert: OutboxdDeliveriesFailed
        expr: max by (namespace, kind, subscription) (outboxd_failed_deliveries{$RELEASE}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Deliveries have run out of attempts.
          description: >-
            {{ $labels.namespace }}/{{ $labels.subscription }} has {{ $value }} failed deliveries. Fix the cause, then give
            the annotation outboxd.dev/requeue a new value.

      - alert: OutboxdFilterErrors
        expr: max by (namespace, kind, subscription) (outboxd_subscription_degraded{$RELEASE, reason="FilterErrors"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A filter is dropping events by error.
          description: >-
            The filter of {{ $labels.namespace }}/{{ $labels.subscription }} could not be evaluated for some events in the
            last hour. Its Degraded condition says why.

      - alert: OutboxdMatchingLags
        expr: max by (namespace, kind, subscription) (outboxd_subscription_degraded{$RELEASE, reason="MatchingLags"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Events are waiting to be matched against a filter.
          description: >-
            Events have waited over a minute to be matched for {{ $labels.namespace }}/{{ $labels.subscription }}, so they
            are not among its pending deliveries yet.

      - alert: OutboxdEndpointsStopped
        expr: max by (namespace, kind, subscription) (outboxd_subscription_degraded{$RELEASE, reason="StoppedEndpoints"}) == 1
        for: 5m
        labels: {severity: info}
        annotations:
          summary: Some customers get no webhooks.
          description: >-
            Endpoints of the portal {{ $labels.namespace }}/{{ $labels.subscription }} are suspended or blocked, and their
            events are kept. `outboxd customers list --failing` says whose they are.

      - alert: OutboxdCircuitOpen
        expr: max by (namespace, kind, subscription) (outboxd_subscription_state{$RELEASE, state="CircuitOpen"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An endpoint is down.
          description: >-
            The endpoint of {{ $labels.namespace }}/{{ $labels.subscription }} fails every request. Events are kept, and
            sent when it recovers.

      - alert: OutboxdSourceRefusing
        expr: max by (namespace, source) (outboxd_source_state{$RELEASE, state=~"Refusing|NotReady|NoListener"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A sender's webhooks are not getting in.
          description: >-
            The WebhookSource {{ $labels.namespace }}/{{ $labels.source }} refuses requests, or cannot be reached. Its
            Accepting condition says why.

      - alert: OutboxdNoDispatcher
        expr: max by (job, namespace) (outboxd_dispatchers_alive{$RELEASE}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Nothing is being delivered.
          description: No dispatcher is alive, or the operator cannot reach the database.

      - alert: OutboxdRoutingStalled
        expr: max by (job, namespace) (outboxd_oldest_unrouted_age_seconds{$RELEASE}) > 60
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Committed events are not reaching their subscriptions' queues.
          description: The oldest unrouted event is {{ $value | humanizeDuration }} old.

      # The operator is what counts dispatchers, so without it OutboxdNoDispatcher cannot fire.
      - alert: OutboxdNoOperator
        expr: absent(outboxd_operator_leader{$RELEASE}) or max by (job) (outboxd_operator_leader{$RELEASE}) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No operator is leading.
          description: Changes to subscriptions and Secrets take no effect, and nothing is watching the dispatchers.
