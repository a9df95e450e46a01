-- From the queue to the history.

-- Finished deliveries. A delivered one carries the attempt that succeeded, so that the usual case writes one row.
CREATE TABLE outbox.history (
    subscription bigint NOT NULL,
    id           bigint NOT NULL,
    event        bigint NOT NULL,
    created_at   timestamptz NOT NULL,
    finished_at  timestamptz NOT NULL DEFAULT now(),
    started_at   timestamptz,
    -- With type, source and subject, a copy from the event, so that a search need not join a million rows.
    occurred_at  timestamptz,
    duration_ms  integer,
    attempts     integer NOT NULL,
    status_code  smallint,
    failed       boolean NOT NULL,
    lane         text COLLATE "C" NOT NULL,
    type         text COLLATE "C",
    source       text COLLATE "C",
    subject      text COLLATE "C",
    reply        text,
    PRIMARY KEY (subscription, id),
    CONSTRAINT delivered_has_attempt CHECK (failed OR started_at IS NOT NULL)
) WITH (autovacuum_vacuum_scale_factor = 0.05);
CREATE INDEX history_event ON outbox.history (event);
CREATE INDEX history_failed ON outbox.history (subscription, id) WHERE failed;

-- The attempts that did not succeed.
CREATE TABLE outbox.setbacks (
    delivery    bigint,
    started_at  timestamptz,
    duration_ms integer NOT NULL,
    status_code smallint,
    error       text NOT NULL,
    reply       text,
    PRIMARY KEY (delivery, started_at)
) WITH (autovacuum_vacuum_scale_factor = 0.05);

-- What a sink wants to know again when it sends the next event with a key: the first message of a Slack thread.
CREATE TABLE outbox.memos (
    subscription bigint REFERENCES outbox.routes ON DELETE CASCADE,
    lane         text COLLATE "C",
    key          uuid,
    memo         text NOT NULL,
    used_at      timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (subscription, lane, key)
);
CREATE INDEX memos_use ON outbox.memos (used_at);

-- A ring with a slot for each minute of the hour, so that it needs no pruning.
CREATE TABLE outbox.activity (
    subscription bigint REFERENCES outbox.routes ON DELETE CASCADE,
    slot         smallint,
    tally        outbox.tally NOT NULL,
    PRIMARY KEY (subscription, slot)
);

-- For people with psql.
CREATE VIEW outbox.deliveries AS
SELECT d.id, r.namespace, r.kind, r.name, d.lane, d.status, d.attempts, d.event, e.id AS event_id, e.type, e.subject,
    d.created_at, d.next_attempt_at, d.finished_at
FROM (
    SELECT subscription, id, event, lane, 'pending' AS status, attempts, created_at,
        coalesce(due_at, since) AS next_attempt_at, NULL::timestamptz AS finished_at
    FROM outbox.queue
    UNION ALL
    SELECT subscription, id, event, lane, CASE WHEN failed THEN 'failed' ELSE 'delivered' END, attempts, created_at,
        NULL, finished_at
    FROM outbox.history
) d
JOIN outbox.routes r ON r.id = d.subscription
LEFT JOIN outbox.events e ON e.number = d.event;

CREATE VIEW outbox.attempts AS
SELECT delivery, started_at, duration_ms, status_code, error, reply FROM outbox.setbacks
UNION ALL
SELECT id, started_at, duration_ms, status_code, NULL, reply FROM outbox.history WHERE NOT failed;

-- A queue row as a dispatcher holds it. `age_ms` is relative, so that the dispatcher's clock does not matter.
CREATE TYPE outbox.ticket AS (
    id bigint, event bigint, size integer, attempts integer, forgiven integer, age_ms bigint, order_key bigint
);

CREATE FUNCTION outbox.ticket_for(q outbox.queue) RETURNS outbox.ticket LANGUAGE sql STABLE
RETURN ROW(q.id, q.event, q.size, q.attempts, q.forgiven, (date_part('epoch', now() - q.since) * 1000)::bigint, q.order_key)::outbox.ticket;

-- Whether a row holds back later ones with its key. A message scheduled for later does not silence its channel.
CREATE FUNCTION outbox.holds_back(q outbox.queue) RETURNS boolean LANGUAGE sql STABLE
RETURN q.lane = '' OR q.since <= now();

CREATE FUNCTION outbox.is_next(q outbox.queue) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- Written as a range so that only queue_order gives the order, and the primary key is no candidate.
    PERFORM FROM outbox.queue earlier
    WHERE earlier.subscription = q.subscription AND earlier.lane = q.lane AND earlier.order_key >= q.order_key
        AND (earlier.order_key, earlier.id) < (q.order_key, q.id) AND outbox.holds_back(earlier)
    ORDER BY earlier.order_key DESC, earlier.id DESC LIMIT 1;
    RETURN NOT FOUND;
END $$;

-- The rows after a cursor. Those that wait for a time or for their key are not `ready`, but move the cursor on.
CREATE FUNCTION outbox.list_fresh(for_subscription bigint, for_lane text, after_id bigint, most integer)
RETURNS TABLE (ticket outbox.ticket, scheduled boolean, ready boolean) LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    SELECT outbox.ticket_for(q), q.due_at IS NOT NULL, q.due_at IS NULL AND (q.order_key IS NULL OR outbox.is_next(q))
    FROM outbox.queue q WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.id > after_id
    ORDER BY q.id LIMIT most;
END $$;

-- The rows whose time has come. One that must still wait for its key loses its time, and is found by list_heads.
CREATE FUNCTION outbox.list_due(for_subscription bigint, for_lane text, held bigint[], most integer)
RETURNS SETOF outbox.ticket LANGUAGE plpgsql AS $$
DECLARE
    q outbox.queue;
BEGIN
    FOR q IN
        SELECT * FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND due_at <= now() AND id NOT IN (SELECT unnest(held))
        ORDER BY due_at LIMIT most
    LOOP
        IF q.order_key IS NULL OR outbox.is_next(q) THEN
            RETURN NEXT outbox.ticket_for(q);
        ELSE
            UPDATE outbox.queue SET due_at = NULL WHERE subscription = for_subscription AND lane = for_lane AND id = q.id;
        END IF;
    END LOOP;
END $$;

CREATE FUNCTION outbox.next_due_ms(for_subscription bigint, for_lane text, held bigint[]) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT greatest(ceil(date_part('epoch', due_at - now()) * 1000), 0) FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND due_at IS NOT NULL AND id NOT IN (SELECT unnest(held))
        ORDER BY due_at LIMIT 1
    );
END $$;

-- The first row of each key, unless it waits for a time.
CREATE FUNCTION outbox.list_heads(for_subscription bigint, for_lane text, keys bigint[]) RETURNS SETOF outbox.ticket
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    SELECT (head.ticket).* FROM unnest(keys) AS key, LATERAL (
        SELECT outbox.ticket_for(q) AS ticket, q.due_at FROM outbox.queue q
        -- Written as a range so that only queue_order gives the order, and the primary key is no candidate.
        WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.order_key BETWEEN key AND key
            AND outbox.holds_back(q)
        ORDER BY q.order_key, q.id LIMIT 1
    ) head WHERE head.due_at IS NULL;
END $$;

-- The least tried row that may be sent now.
CREATE FUNCTION outbox.list_probe(for_subscription bigint, for_lane text) RETURNS SETOF outbox.ticket
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    -- Of the untried, only the oldest and the newest are looked at: a long line behind one key must not be read each time.
    WITH untried AS NOT MATERIALIZED (
        SELECT id, queue AS q FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND attempts <= forgiven AND (due_at IS NULL OR due_at <= now())
    )
    SELECT (outbox.ticket_for(q)).* FROM (
        (SELECT q FROM untried ORDER BY id LIMIT 1000) UNION ALL (SELECT q FROM untried ORDER BY id DESC LIMIT 1000)
    ) ends WHERE (q).order_key IS NULL OR outbox.is_next(q) LIMIT 1;
    IF NOT FOUND THEN
        RETURN QUERY
        SELECT (outbox.ticket_for(q)).* FROM outbox.queue q
        WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.attempts > q.forgiven
            AND (q.due_at IS NULL OR q.due_at <= now()) AND (q.order_key IS NULL OR outbox.is_next(q))
        ORDER BY q.attempts, q.due_at LIMIT 1;
    END IF;
END $$;

CREATE FUNCTION outbox.attributes_of(event bigint) RETURNS TABLE (occurred_at timestamptz, type text, source text, subject text)
LANGUAGE sql STABLE AS $$
    SELECT coalesce(occurred_at, created_at), type, source, subject FROM outbox.events WHERE number = event LIMIT 1
$$;

-- Records one attempt that did not succeed, and returns 'failed' or 'pending', or NULL if there was nothing to do:
-- the delivery was purged, or this is the repeat of a call whose answer was lost.
CREATE FUNCTION outbox.record_setback(for_subscription bigint, for_lane text, setback jsonb) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    attempt outbox.setbacks := jsonb_populate_record(NULL::outbox.setbacks, setback);
    cost    integer := (setback -> 'counted')::boolean::integer;
    q       outbox.queue;
BEGIN
    SELECT * INTO q FROM outbox.queue WHERE subscription = for_subscription AND lane = for_lane AND id = attempt.delivery
    FOR UPDATE;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    INSERT INTO outbox.setbacks SELECT attempt.* ON CONFLICT DO NOTHING;
    IF NOT FOUND THEN
        RETURN NULL;
    ELSIF setback ->> 'retry_in_ms' IS NOT NULL THEN
        UPDATE outbox.queue SET attempts = attempts + cost, due_at = now() + (setback -> 'retry_in_ms')::bigint * interval '1ms'
        WHERE subscription = for_subscription AND lane = for_lane AND id = q.id;
        RETURN 'pending';
    END IF;

    DELETE FROM outbox.queue WHERE subscription = for_subscription AND lane = for_lane AND id = q.id;
    INSERT INTO outbox.history (subscription, id, event, created_at, attempts, status_code, failed, lane, occurred_at, type, source, subject)
    SELECT q.subscription, q.id, q.event, q.created_at, q.attempts + cost, attempt.status_code, true, q.lane, about.*
    FROM (SELECT) one LEFT JOIN outbox.attributes_of(q.event) about ON true;
    PERFORM outbox.announce(for_subscription, 'outboxd.delivery.failed', json_build_object(
        'error', attempt.error, 'event_type', e.type, 'event_subject', e.subject, 'channel', nullif(q.lane, ''),
        'attempts', q.attempts + cost, 'event_id', e.id, 'delivery_id', q.id, 'status_code', attempt.status_code))
    FROM outbox.events e WHERE e.number = q.event AND NOT starts_with(e.type, 'outboxd.');
    RETURN 'failed';
END $$;

-- Returns a subscription's tally with some attempts added. The tally of a minute that is over goes into the ring.
CREATE FUNCTION outbox.add_to_tally(for_subscription bigint, so_far outbox.tally, succeeded_ms integer[], failed_ms integer[])
RETURNS outbox.tally LANGUAGE plpgsql AS $$
DECLARE
    this_minute timestamptz := date_trunc('minute', now(), 'UTC');
BEGIN
    IF so_far.minute < this_minute THEN
        INSERT INTO outbox.activity VALUES (for_subscription, date_part('minute', so_far.minute AT TIME ZONE 'UTC'), so_far)
        ON CONFLICT (subscription, slot) DO UPDATE SET tally = excluded.tally;
    END IF;
    IF so_far.minute IS DISTINCT FROM this_minute THEN
        so_far := (this_minute, 0, 0, 0, 0);
    END IF;
    so_far.succeeded := so_far.succeeded + cardinality(succeeded_ms);
    so_far.failed := so_far.failed + cardinality(failed_ms);
    SELECT so_far.total_ms + coalesce(sum(ms), 0), greatest(so_far.slowest_ms, max(ms)) INTO so_far.total_ms, so_far.slowest_ms
    FROM unnest(succeeded_ms || failed_ms) AS ms;
    RETURN so_far;
END $$;

-- Records a batch of one lane's results, all or nothing. Returns false, having done nothing, if the lease has moved.
-- `ids` are the successes in ascending order, and the four arrays after it describe their attempts. `lows` and `highs`
-- are the same ids again, as runs of consecutive ones.
CREATE FUNCTION outbox.record(
    for_subscription bigint, with_fence bigint, for_lane text,
    ids bigint[], starts timestamptz[], durations_ms integer[], status_codes smallint[], replies text[],
    lows bigint[], highs bigint[], report jsonb
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    was_suspended boolean;
    suspends      boolean;
    succeeded     bigint;
    gave_up       bigint := 0;
    failed_ms     integer[] := '{}';
BEGIN
    SELECT suspension IS NOT NULL INTO was_suspended FROM outbox.progress
    WHERE id = for_subscription AND fence = with_fence AND owner IS NOT NULL FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN false;
    END IF;

    -- Each run is one descent of the index. With `id = ANY`, a planner that believes the queue to be short reads all of
    -- the lane. Whatever else moves a row that is in flight holds the same lock on progress.
    WITH sent AS (
        DELETE FROM outbox.queue WHERE ctid = ANY (ARRAY(
            SELECT place FROM unnest(lows, highs) AS run (low, high), LATERAL (
                SELECT ctid AS place FROM outbox.queue
                WHERE subscription = for_subscription AND lane = for_lane AND id BETWEEN low AND high OFFSET 0
            ) found
        ))
        -- width_bucket is a binary search: it finds the row's place in the arrays with no join for the planner to get wrong.
        RETURNING id, event, created_at, attempts, width_bucket(id, ids) AS i
    )
    INSERT INTO outbox.history (
        subscription, id, event, created_at, started_at, duration_ms, attempts, status_code, failed, lane, reply,
        occurred_at, type, source, subject
    )
    SELECT for_subscription, id, event, created_at, starts[i], durations_ms[i], attempts + 1, status_codes[i], false, for_lane,
        replies[i], about.*
    FROM sent LEFT JOIN LATERAL outbox.attributes_of(event) about ON true;
    GET DIAGNOSTICS succeeded = ROW_COUNT;

    IF report ? 'setbacks' THEN
        SELECT count(*) FILTER (WHERE outcome = 'failed'), coalesce(array_agg((setback -> 'duration_ms')::integer), '{}')
        INTO gave_up, failed_ms
        FROM jsonb_array_elements(report -> 'setbacks') AS setback, outbox.record_setback(for_subscription, for_lane, setback) AS outcome
        WHERE outcome IS NOT NULL;
    END IF;
    IF report ? 'memos' THEN
        INSERT INTO outbox.memos (subscription, lane, key, memo)
        SELECT for_subscription, for_lane, key::uuid, value FROM jsonb_each_text(report -> 'memos')
        ON CONFLICT (subscription, lane, key) DO UPDATE SET memo = excluded.memo, used_at = now();
    END IF;
    IF report ? 'announcements' THEN
        PERFORM outbox.announce(for_subscription, news ->> 'type', (news -> 'data')::json)
        FROM jsonb_array_elements(report -> 'announcements') AS news;
    END IF;
    suspends := report ? 'suspension' AND NOT was_suspended;
    IF suspends THEN
        PERFORM outbox.announce(for_subscription, 'outboxd.subscription.suspended', json_build_object('reason', report -> 'suspension'));
    END IF;

    UPDATE outbox.progress SET
        finished = finished + succeeded + gave_up,
        delivered = delivered + succeeded,
        retained = retained + succeeded,
        failed = failed + gave_up,
        failed_in_a_row = (report -> 'failed_in_a_row')::integer,
        suspensions = suspensions + suspends::integer,
        suspension = coalesce(suspension, report ->> 'suspension'),
        last_delivery_at = CASE WHEN succeeded > 0 THEN now() ELSE last_delivery_at END,
        last_failure = coalesce(report -> 'last_failure', last_failure),
        lanes = lanes || jsonb_build_object(for_lane, report -> 'lane'),
        tally = outbox.add_to_tally(for_subscription, tally, durations_ms[:succeeded], failed_ms)
    WHERE id = for_subscription;
    RETURN true;
END $$;

-- Makes some of a lane's retries due now, and returns how many.
CREATE FUNCTION outbox.hasten(for_subscription bigint, for_lane text, most integer) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    hastened integer;
BEGIN
    UPDATE outbox.queue SET due_at = now() WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND due_at > now() AND since <= now()
        ORDER BY due_at LIMIT most
    ));
    GET DIAGNOSTICS hastened = ROW_COUNT;
    RETURN hastened;
END $$;

-- Gives the rows after a cursor the keys of another `orderBy`, and returns the last id, or NULL at the end.
CREATE FUNCTION outbox.rekey(for_subscription bigint, for_lane text, order_by text, after_id bigint, most integer)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    places  tid[];
    last_id bigint;
BEGIN
    PERFORM FROM outbox.progress WHERE id = for_subscription FOR NO KEY UPDATE;
    SELECT array_agg(ctid), max(id) INTO places, last_id FROM (
        SELECT ctid, id FROM outbox.queue WHERE subscription = for_subscription AND lane = for_lane AND id > after_id
        ORDER BY id LIMIT most
    ) page;
    UPDATE outbox.queue SET order_key = outbox.order_key(order_by, event)
    WHERE ctid = ANY (places) AND NOT repeated AND order_key IS DISTINCT FROM outbox.order_key(order_by, event);
    RETURN last_id;
END $$;

-- Turns failed deliveries into pending ones, due now, and returns how many.
CREATE FUNCTION outbox.requeue(for_subscription bigint, ids bigint[]) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    moved bigint;
BEGIN
    PERFORM FROM outbox.progress WHERE id = for_subscription FOR NO KEY UPDATE;
    WITH revived AS (
        DELETE FROM outbox.history WHERE ctid = ANY (ARRAY(
            SELECT (SELECT ctid FROM outbox.history WHERE subscription = for_subscription AND id = wanted AND failed)
            FROM unnest(ids) AS wanted
        )) RETURNING *
    )
    INSERT INTO outbox.queue (subscription, id, event, created_at, since, due_at, size, attempts, forgiven, repeated, lane)
    SELECT subscription, id, event, created_at, now(), now(),
        coalesce((SELECT octet_length(data) FROM outbox.events WHERE number = event), 0), attempts, attempts, true, lane
    FROM revived;
    GET DIAGNOSTICS moved = ROW_COUNT;
    UPDATE outbox.progress SET failed = failed - moved, finished = finished - moved WHERE id = for_subscription;
    RETURN moved;
END $$;

-- The lanes that have pending deliveries, found by hopping along the primary key.
CREATE FUNCTION outbox.busy_lanes(for_subscription bigint) RETURNS SETOF text LANGUAGE plpgsql STABLE AS $$
DECLARE
    busy text := (SELECT min(lane) FROM outbox.queue WHERE subscription = for_subscription);
BEGIN
    WHILE busy IS NOT NULL LOOP
        RETURN NEXT busy;
        busy := (SELECT min(lane) FROM outbox.queue WHERE subscription = for_subscription AND lane > busy);
    END LOOP;
END $$;

-- What the counters cannot tell about a subscription's pending deliveries.
CREATE FUNCTION outbox.backlog(for_subscription bigint, pending bigint, OUT oldest timestamptz, OUT retrying boolean)
LANGUAGE plpgsql STABLE AS $$
BEGIN
    retrying := false;
    IF pending > 0 THEN
        SELECT min((
            SELECT since FROM outbox.queue WHERE subscription = for_subscription AND lane = busy AND since <= now()
            ORDER BY id LIMIT 1
        )) INTO oldest FROM outbox.busy_lanes(for_subscription) AS busy;
        PERFORM FROM outbox.queue WHERE subscription = for_subscription AND attempts > forgiven ORDER BY lane, attempts LIMIT 1;
        retrying := FOUND;
    END IF;
END $$;

SELECT outbox.pin_plans(
    'list_fresh', 'list_due', 'next_due_ms', 'list_heads', 'list_probe', 'record', 'hasten', 'rekey', 'requeue',
    'busy_lanes', 'backlog'
);

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outbox FROM PUBLIC;
