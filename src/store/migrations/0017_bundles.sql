-- Pending deliveries of one subscription that were routed together, and that wait for no time and no order key. They have
-- consecutive ids, and one element in each array. ../functions/bundles.sql explains their life.
CREATE TABLE outbox.queue_bundles (
    subscription bigint NOT NULL,
    first_id     bigint NOT NULL,
    last_id      bigint NOT NULL CHECK (last_id - first_id < 512),
    created_at   timestamptz NOT NULL DEFAULT now(),
    -- The ids that are still in the bundle. No other column ever changes.
    remaining    int8multirange NOT NULL,
    -- From the lowest of `events` to the highest.
    event_range  int8range NOT NULL,
    events       bigint[] NOT NULL,
    sizes        integer[] NOT NULL,
    sinces       timestamptz[] NOT NULL,
    PRIMARY KEY (subscription, last_id)
) WITH (
    -- Long arrays are stored apart from the row, so that a change of `remaining` does not write them again.
    toast_tuple_target = 128,
    autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_threshold = 500, vacuum_truncate = false
);
CREATE INDEX queue_bundles_events ON outbox.queue_bundles USING gist (event_range);

-- Successful deliveries of one subscription that were recorded together, in the order of their ids. The ranges of ids of a
-- subscription's bundles do not overlap.
CREATE TABLE outbox.history_bundles (
    subscription        bigint NOT NULL,
    first_id            bigint NOT NULL,
    last_id             bigint NOT NULL,
    finished_at         timestamptz NOT NULL,
    count               integer NOT NULL,
    -- It contains all of `events`.
    event_range         int8range NOT NULL,
    -- Each array stands for a column of `history`. It has an element for each delivery, or is empty if that would always be NULL.
    ids                 bigint[] NOT NULL,
    events              bigint[] NOT NULL,
    created_ats         timestamptz[] NOT NULL,
    started_ats         timestamptz[] NOT NULL,
    occurred_ats        timestamptz[] NOT NULL,
    durations_ms        integer[] NOT NULL,
    attempt_counts      integer[] NOT NULL,
    status_codes        smallint[] NOT NULL,
    types               text[] COLLATE "C" NOT NULL,
    sources             text[] COLLATE "C" NOT NULL,
    subjects            text[] COLLATE "C" NOT NULL,
    replies             text[] NOT NULL,
    redelivery_salts    uuid[] NOT NULL,
    webhook_id_prefixes integer[] NOT NULL,
    batch_salts         uuid[] NOT NULL,
    PRIMARY KEY (subscription, last_id)
) WITH (
    -- Storing an array apart from the row costs an insert and an index entry, so that is done only if the row would not fit a page.
    toast_tuple_target = 8160,
    autovacuum_vacuum_scale_factor = 0.05
);
CREATE INDEX history_bundles_events ON outbox.history_bundles USING gist (event_range);
CREATE INDEX history_bundles_age ON outbox.history_bundles (lower(event_range));

DO $$
DECLARE
    array_column record;
BEGIN
    FOR array_column IN
        SELECT attrelid::regclass AS bundles, attname FROM pg_attribute
        WHERE attrelid IN ('outbox.queue_bundles'::regclass, 'outbox.history_bundles'::regclass) AND attndims > 0
    LOOP
        EXECUTE format('ALTER TABLE %s ALTER %I SET COMPRESSION lz4', array_column.bundles, array_column.attname);
    END LOOP;
EXCEPTION WHEN feature_not_supported THEN
    NULL; -- A server built without lz4 keeps its slower default.
END $$;

-- These two show bundled deliveries one by one, with the columns that they would have as rows. Only conditions on `subscription`
-- and the columns from `last_id` on keep a bundle from being opened. `ORDER BY last_id, id` gives the order of ids without opening all.
CREATE VIEW outbox.queue_bundled AS
SELECT b.subscription, d.id, d.event, b.created_at, d.since, NULL::timestamptz AS due_at, d.size, 0 AS attempts,
    ''::text COLLATE "C" AS lane, NULL::uuid AS redelivery_salt, NULL::uuid AS batch_salt, b.last_id, b.remaining AS id_ranges,
    b.event_range
FROM outbox.queue_bundles b, LATERAL (
    SELECT generate_series(b.first_id, b.last_id) AS id, unnest(b.events) AS event, unnest(b.sizes) AS size, unnest(b.sinces) AS since
) d
WHERE b.remaining @> d.id;

CREATE VIEW outbox.history_bundled AS
SELECT b.subscription, id, event, created_at, b.finished_at, started_at, occurred_at, duration_ms, attempts, status_code,
    false AS failed, ''::text COLLATE "C" AS lane, type, source, subject, reply, redelivery_salt, int4send(prefix) AS webhook_id_prefix,
    batch_salt, b.last_id, multirange(int8range(b.first_id, b.last_id, '[]')) AS id_ranges, b.event_range,
    b.webhook_id_prefixes
FROM outbox.history_bundles b, LATERAL (
    SELECT unnest(ids) AS id, unnest(events) AS event, unnest(created_ats) AS created_at, unnest(started_ats) AS started_at,
        unnest(occurred_ats) AS occurred_at, unnest(durations_ms) AS duration_ms, unnest(attempt_counts) AS attempts,
        unnest(status_codes) AS status_code, unnest(types) AS type, unnest(sources) AS source, unnest(subjects) AS subject,
        unnest(replies) AS reply, unnest(redelivery_salts) AS redelivery_salt, unnest(webhook_id_prefixes) AS prefix,
        unnest(batch_salts) AS batch_salt
) d;

-- All pending deliveries and all finished ones, for queries that read every one of a subscription.
CREATE VIEW outbox.pending AS
SELECT subscription, id, event, created_at, since, due_at, attempts, lane, redelivery_salt, batch_salt FROM outbox.queue
UNION ALL
SELECT subscription, id, event, created_at, since, due_at, attempts, lane, redelivery_salt, batch_salt FROM outbox.queue_bundled;

CREATE VIEW outbox.finished AS
SELECT * FROM outbox.history
UNION ALL
SELECT subscription, id, event, created_at, finished_at, started_at, occurred_at, duration_ms, attempts, status_code, failed, lane,
    type, source, subject, reply, redelivery_salt, webhook_id_prefix, batch_salt
FROM outbox.history_bundled;

CREATE OR REPLACE VIEW outbox.attempts AS
SELECT delivery, started_at, duration_ms, status_code, error, reply FROM outbox.setbacks
UNION ALL
SELECT id, started_at, duration_ms, status_code, NULL, reply FROM outbox.finished WHERE NOT failed;

CREATE OR REPLACE VIEW outbox.deliveries AS
SELECT d.id, r.namespace, r.kind, r.name, d.lane, d.status, d.attempts, d.event, e.id AS event_id, e.type, e.subject,
    d.created_at, d.next_attempt_at, d.finished_at
FROM (
    SELECT subscription, id, event, lane, 'pending' AS status, attempts, created_at,
        coalesce(due_at, since) AS next_attempt_at, NULL::timestamptz AS finished_at
    FROM outbox.pending
    UNION ALL
    SELECT subscription, id, event, lane, CASE WHEN failed THEN 'failed' ELSE 'delivered' END, attempts, created_at,
        NULL, finished_at
    FROM outbox.finished
) d
JOIN outbox.routes r ON r.id = d.subscription
LEFT JOIN outbox.events e ON e.number = d.event;

-- A dispatcher that waits for work in the database holds a lock on these two and the inbox nearly all the time. Vacuum would spend
-- five seconds on trying to lock each, in order to give its empty end back to the file system, and then give up.
ALTER TABLE outbox.changes SET (vacuum_truncate = false);
ALTER TABLE outbox.journal SET (vacuum_truncate = false);

-- By default, autovacuum may write about 40 MB a second in the whole server. Each page of `events` is written three times by it, so
-- from some 7,000 events a second it would fall behind. This gives the table three times that allowance, apart from the other
-- tables', unless it has more already.
DO $$
DECLARE
    cost_limit text := coalesce(nullif(current_setting('autovacuum_vacuum_cost_limit'), '-1'), current_setting('vacuum_cost_limit'));
BEGIN
    IF cost_limit::integer < 600 AND NOT EXISTS (
        SELECT FROM pg_class, pg_options_to_table(reloptions) WHERE oid = 'outbox.events'::regclass AND option_name ~ '_cost_'
    ) THEN
        ALTER TABLE outbox.events SET (autovacuum_vacuum_cost_limit = 600);
    END IF;
END $$;
