-- Finding the pending deliveries that may be sent.
--
-- While any transaction stays open, an index keeps the entries of rows that have left the queue, and a search from its
-- start would read more of them each time. So a lane passes floors: it has no row with a key below the id `floor_id`, and
-- none that is due before `floor_due`.

CREATE OR REPLACE FUNCTION outbox.ticket_for(q outbox.queue) RETURNS outbox.ticket LANGUAGE sql STABLE
RETURN ROW(q.id, q.event, q.size, q.attempts, q.forgiven, (date_part('epoch', now() - q.since) * 1000)::bigint, q.order_key)::outbox.ticket;

-- Whether a row holds back later ones with its key. A message scheduled for later does not silence its channel.
CREATE OR REPLACE FUNCTION outbox.holds_back(q outbox.queue) RETURNS boolean LANGUAGE sql STABLE
RETURN q.lane = '' OR q.since <= now();

-- Whether no earlier row has its key.
CREATE OR REPLACE FUNCTION outbox.is_next(q outbox.queue, floor_id bigint) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- Written as a range so that only queue_order gives the order, and the primary key is no candidate.
    RETURN coalesce(q.id <= (
        SELECT first.id FROM outbox.queue first
        WHERE first.subscription = q.subscription AND first.lane = q.lane AND first.order_key <= q.order_key
            AND (first.order_key, first.id) >= (q.order_key, floor_id) AND outbox.holds_back(first)
        ORDER BY first.order_key, first.id LIMIT 1
    ), true);
END $$;

-- Moves a lane's floors up to its first rows. All its rows up to `last_listed` are known to have been committed. A row
-- that is not committed yet may be due a little before now.
CREATE OR REPLACE FUNCTION outbox.raise_floors(
    for_subscription bigint, for_lane text, last_listed bigint, INOUT floor_id bigint, INOUT floor_due timestamptz
) LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    floor_id := coalesce((
        SELECT id FROM outbox.queue WHERE subscription = for_subscription AND lane = for_lane AND id >= floor_id ORDER BY id LIMIT 1
    ), greatest(floor_id, last_listed + 1));
    floor_due := least(now() - interval '1 second', (
        SELECT due_at FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND due_at >= coalesce(floor_due, '-infinity')
        ORDER BY due_at LIMIT 1
    ));
END $$;

-- The rows after a cursor. Those that wait for a time or for their key are not `ready`, but move the cursor on.
CREATE OR REPLACE FUNCTION outbox.list_fresh(for_subscription bigint, for_lane text, after_id bigint, most integer, floor_id bigint)
RETURNS TABLE (ticket outbox.ticket, scheduled boolean, ready boolean) LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    SELECT outbox.ticket_for(q), q.due_at IS NOT NULL, q.due_at IS NULL AND (q.order_key IS NULL OR outbox.is_next(q, floor_id))
    FROM outbox.queue q WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.id > after_id
    ORDER BY q.id LIMIT most;
END $$;

-- The rows whose time has come. One that must still wait for its key loses its time, and is found by list_heads.
CREATE OR REPLACE FUNCTION outbox.list_due(
    for_subscription bigint, for_lane text, held bigint[], most integer, floor_id bigint, floor_due timestamptz
) RETURNS SETOF outbox.ticket LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    q outbox.queue;
BEGIN
    FOR q IN
        SELECT * FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND due_at BETWEEN coalesce(floor_due, '-infinity') AND now()
            AND id NOT IN (SELECT unnest(held))
        ORDER BY due_at LIMIT most
    LOOP
        IF q.order_key IS NULL OR outbox.is_next(q, floor_id) THEN
            RETURN NEXT outbox.ticket_for(q);
        ELSE
            UPDATE outbox.queue SET due_at = NULL WHERE subscription = for_subscription AND lane = for_lane AND id = q.id;
        END IF;
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION outbox.next_due_ms(for_subscription bigint, for_lane text, held bigint[], floor_due timestamptz)
RETURNS bigint LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN (
        SELECT greatest(ceil(date_part('epoch', due_at - now()) * 1000), 0) FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND due_at >= coalesce(floor_due, '-infinity')
            AND id NOT IN (SELECT unnest(held))
        ORDER BY due_at LIMIT 1
    );
END $$;

-- The first row of each key, unless it waits for a time.
CREATE OR REPLACE FUNCTION outbox.list_heads(for_subscription bigint, for_lane text, keys bigint[], floor_id bigint)
RETURNS SETOF outbox.ticket LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    SELECT (head.ticket).* FROM unnest(keys) AS key, LATERAL (
        SELECT outbox.ticket_for(q) AS ticket, q.due_at FROM outbox.queue q
        -- Written as a range so that only queue_order gives the order, and the primary key is no candidate.
        WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.order_key <= key
            AND (q.order_key, q.id) >= (key, floor_id) AND outbox.holds_back(q)
        ORDER BY q.order_key, q.id LIMIT 1
    ) head WHERE head.due_at IS NULL;
END $$;

-- The least tried row that may be sent now.
CREATE OR REPLACE FUNCTION outbox.list_probe(for_subscription bigint, for_lane text) RETURNS SETOF outbox.ticket
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    -- Of the untried, only the oldest and the newest are looked at: a long line behind one key must not be read each time.
    WITH untried AS NOT MATERIALIZED (
        SELECT id, queue AS q FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND attempts <= forgiven AND (due_at IS NULL OR due_at <= now())
    )
    SELECT (outbox.ticket_for(q)).* FROM (
        (SELECT q FROM untried ORDER BY id LIMIT 1000) UNION ALL (SELECT q FROM untried ORDER BY id DESC LIMIT 1000)
    ) ends WHERE (q).order_key IS NULL OR outbox.is_next(q, 0) LIMIT 1;
    IF NOT FOUND THEN
        RETURN QUERY
        SELECT (outbox.ticket_for(q)).* FROM outbox.queue q
        WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.attempts > q.forgiven
            AND (q.due_at IS NULL OR q.due_at <= now()) AND (q.order_key IS NULL OR outbox.is_next(q, 0))
        ORDER BY q.attempts, q.due_at LIMIT 1;
    END IF;
END $$;

-- The lanes that have pending deliveries, found by hopping along the primary key.
CREATE OR REPLACE FUNCTION outbox.busy_lanes(for_subscription bigint) RETURNS SETOF text LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    busy text := (SELECT min(lane) FROM outbox.queue WHERE subscription = for_subscription);
BEGIN
    WHILE busy IS NOT NULL LOOP
        RETURN NEXT busy;
        busy := (SELECT min(lane) FROM outbox.queue WHERE subscription = for_subscription AND lane > busy);
    END LOOP;
END $$;

-- What the counters cannot tell about a subscription's pending deliveries.
CREATE OR REPLACE FUNCTION outbox.backlog(for_subscription bigint, pending bigint, OUT oldest timestamptz, OUT retrying boolean)
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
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
