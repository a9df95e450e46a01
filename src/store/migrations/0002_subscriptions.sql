-- A subscription is three rows with one id, so that its three writers never wait for each other.

-- Its identity, and what is routed to it. Written only by whoever holds outbox.turn.
CREATE TABLE outbox.routes (
    id                bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    namespace         text COLLATE "C" NOT NULL,
    kind              text COLLATE "C" NOT NULL,
    name              text COLLATE "C" NOT NULL,
    -- Its filters, each with the point in commit order from which it applies.
    timeline          jsonb NOT NULL DEFAULT '[]',
    order_by          text,
    -- After each change, the queue's rows need new keys, even if a later change has undone it.
    order_changes     integer NOT NULL DEFAULT 0,
    -- While set, the router skips this subscription, which reads the journal by itself from after this seq.
    behind            bigint,
    queued            bigint NOT NULL DEFAULT 0,
    dampened          bigint NOT NULL DEFAULT 0,
    filter_errors     bigint NOT NULL DEFAULT 0,
    last_filter_error jsonb,
    CONSTRAINT routes_identity UNIQUE (namespace, kind, name)
) WITH (fillfactor = 70);

-- Its resource, as the operator last saw it. The operator can rebuild this row from the cluster.
CREATE TABLE outbox.subscriptions (
    id              bigint PRIMARY KEY REFERENCES outbox.routes ON DELETE CASCADE,
    namespace       text COLLATE "C" NOT NULL,
    kind            text COLLATE "C" NOT NULL,
    name            text COLLATE "C" NOT NULL,
    uid             text NOT NULL,
    generation      bigint NOT NULL,
    -- Changes whenever retries should become due: on an edit, a changed Secret or a resume.
    revision        bigint NOT NULL,
    -- The last valid spec with the values of its Secrets, encrypted. A URL and headers are secrets too.
    sealed          bytea,
    -- Why nothing can be sent, such as a missing Secret.
    problem         text,
    suspend         boolean NOT NULL,
    deletion_policy text NOT NULL,
    -- The values of the resume, requeue and rotate annotations that were last acted on.
    acted           jsonb NOT NULL,
    -- Whether a signing secret was ever generated, so that a lost one is not silently replaced.
    has_generated   boolean NOT NULL,
    deleted_at      timestamptz
);

CREATE TABLE outbox.dispatchers (
    id         uuid PRIMARY KEY,
    name       text NOT NULL,
    started_at timestamptz NOT NULL DEFAULT now(),
    seen_at    timestamptz NOT NULL DEFAULT now(),
    draining   boolean NOT NULL DEFAULT false
);

-- The attempts that were recorded in one minute.
CREATE TYPE outbox.tally AS (minute timestamptz, succeeded integer, failed integer, total_ms bigint, slowest_ms integer);

-- How sending goes. Written by the dispatcher that holds the lease, which lasts as long as that dispatcher's row.
CREATE TABLE outbox.progress (
    id               bigint PRIMARY KEY REFERENCES outbox.routes ON DELETE CASCADE,
    owner            uuid REFERENCES outbox.dispatchers ON DELETE SET NULL,
    -- Goes up with every new lease. A result that carries an older one is not recorded.
    fence            bigint NOT NULL DEFAULT 0,
    -- Whether the last owner recorded all that it sent.
    handed_over      boolean NOT NULL DEFAULT true,
    -- Deliveries that left the queue, so routes.queued - finished are pending.
    finished         bigint NOT NULL DEFAULT 0,
    -- For life; `retained` and `failed` count the rows now in the history.
    delivered        bigint NOT NULL DEFAULT 0,
    retained         bigint NOT NULL DEFAULT 0,
    failed           bigint NOT NULL DEFAULT 0,
    expired          bigint NOT NULL DEFAULT 0,
    failed_in_a_row  integer NOT NULL DEFAULT 0,
    suspensions      integer NOT NULL DEFAULT 0,
    -- Why the dispatcher suspended it, until someone resumes it.
    suspension       text,
    -- Why this dispatcher can send nothing for it, such as a key that does not unseal.
    obstacle         text,
    last_delivery_at timestamptz,
    last_failure     jsonb,
    lanes            jsonb NOT NULL DEFAULT '{}',
    -- The latest minute is here, since this row is written anyway. Earlier ones are in outbox.activity.
    tally            outbox.tally
) WITH (fillfactor = 50);
CREATE INDEX progress_owner ON outbox.progress (owner);

-- Has no rows. Whoever routes, queues or changes a route locks it first, so journal seqs, delivery ids and changes
-- all commit in order and can be read by a cursor. Publishers never touch it.
CREATE TABLE outbox.turn ();

-- The last minutes' news for dispatchers, who poll it: LISTEN does not survive a transaction pooler.
CREATE TABLE outbox.changes (
    seq    bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at     timestamptz NOT NULL DEFAULT now(),
    origin uuid,
    -- Subscriptions with new deliveries, and those whose rows must be read again.
    queued bigint[] NOT NULL DEFAULT '{}',
    edited bigint[] NOT NULL DEFAULT '{}'
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);

-- Subscriptions that are gone, and whose deliveries are still to be removed.
CREATE TABLE outbox.discarded (subscription bigint PRIMARY KEY);

-- The install that this database belongs to, as `<kube-system UID>/<install namespace>`.
CREATE TABLE outbox.owner (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    install  text NOT NULL
);

-- This moment in commit order: an event was committed before it if its number is at most `last_event` and its
-- transaction was not running. Call it before the transaction has written, so that `next_xid` is a new id.
CREATE FUNCTION outbox.boundary(OUT last_event bigint, OUT running bigint[], OUT unseen_xid bigint, OUT next_xid bigint)
LANGUAGE plpgsql AS $$
BEGIN
    SELECT CASE WHEN is_called THEN last_value ELSE 0 END INTO last_event FROM outbox.events_number_seq;
    SELECT ARRAY(SELECT pg_snapshot_xip(snapshot)::text::bigint), pg_snapshot_xmax(snapshot)::text::bigint
    INTO running, unseen_xid FROM pg_current_snapshot() AS snapshot;
    next_xid := pg_current_xact_id()::text::bigint;
END $$;

-- Publishes one of outboxd's own events about a subscription, and returns its number. `json` keeps the order of the fields, for Slack to show.
CREATE FUNCTION outbox.announce(subscription bigint, type text, data json) RETURNS bigint LANGUAGE sql AS $$
    WITH stored AS (
        INSERT INTO outbox.events (namespace, id, source, type, subject, data)
        SELECT r.namespace, gen_random_uuid()::text, '/outboxd', announce.type, r.kind || '/' || r.name,
            convert_to(json_strip_nulls(announce.data)::text, 'UTF8')
        FROM outbox.routes r WHERE r.id = announce.subscription
        RETURNING number, namespace
    )
    INSERT INTO outbox.inbox SELECT number, namespace FROM stored RETURNING event
$$;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outbox FROM PUBLIC;
