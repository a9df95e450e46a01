-- Running dispatchers lock these two first, so taking them in the same order avoids a deadlock below.
LOCK outbox.turn, outbox.progress IN EXCLUSIVE MODE;

-- Set on a delivery that was replayed or resent. Its `webhook-id` comes from this salt in place of the event's. The two
-- are equal unless a new id was asked for.
ALTER TABLE outbox.queue ADD redelivery_salt uuid;

-- `webhook_id_prefix` is the first four bytes of the `webhook-id`. A look-up scans this column, because an index would
-- slow down every delivery. It is NULL in rows that are older than the column.
ALTER TABLE outbox.history ADD redelivery_salt uuid, ADD webhook_id_prefix bytea;

-- Short hashes of the attributes by which events can be erased, so that erasing scans this narrow table and not the events.
-- NULL means that the event itself has to be read. src/event/erasure.rs computes it.
ALTER TABLE outbox.journal ADD fingerprint bigint;

-- When a subscription with `backfill` was created. The past events that it gets count as waiting from then on.
ALTER TABLE outbox.routes ADD backfilled_at timestamptz;

-- A queue row as a lane holds it. `age_ms` is relative, so that the dispatcher's clock does not matter. The previous
-- release reads the type `ticket` instead.
CREATE TYPE outbox.pending_delivery AS (
    id bigint, event bigint, size integer, attempts integer, forgiven integer, age_ms bigint, order_key bigint,
    redelivery_salt uuid
);

-- The replays and resends that had an Idempotency-Key. `answer` is NULL until the action is complete.
CREATE TABLE outbox.idempotency_keys (
    subscription bigint REFERENCES outbox.routes ON DELETE CASCADE,
    key          uuid,
    request      uuid NOT NULL,
    bound        timestamptz NOT NULL,
    answer       jsonb,
    created_at   timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (subscription, key)
);

CREATE INDEX idempotency_keys_age ON outbox.idempotency_keys (created_at);

-- The EventTypes that are not Ready, so that the API can list them without asking Kubernetes.
CREATE TABLE outbox.unready_event_types (
    namespace text COLLATE "C",
    name      text COLLATE "C",
    type      text COLLATE "C" NOT NULL,
    problem   text NOT NULL,
    PRIMARY KEY (namespace, name)
);

-- The result types of these functions change. No release calls them directly.
DROP FUNCTION IF EXISTS outbox.attributes_of, outbox.ticket_for, outbox.list_fresh(bigint, text, bigint, integer, bigint),
    outbox.list_due(bigint, text, bigint[], integer, bigint, timestamptz), outbox.list_heads(bigint, text, bigint[], bigint);
