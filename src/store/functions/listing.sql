-- Finding the pending deliveries that may be sent.
--
-- While any transaction stays open, an index keeps the entries of rows that have left the queue, and a search from its
-- start would read more of them each time. So a lane passes two floors, at which the searches start. It promises that
-- none of its rows with an order key has an id below `floor_id`, and that none of its rows is due before `floor_due`.

CREATE OR REPLACE FUNCTION outbox.as_pending(q outbox.queue) RETURNS outbox.pending_delivery LANGUAGE sql STABLE
RETURN ROW(
    q.id, q.event, q.size, q.attempts, q.forgiven, (date_part('epoch', now() - q.since) * 1000)::bigint, q.order_key,
    q.redelivery_salt
)::outbox.pending_delivery;

-- Lists the first of a subscription's bundled deliveries after `after_id`.
CREATE OR REPLACE FUNCTION outbox.list_bundled(for_subscription bigint, after_id bigint, most integer)
RETURNS SETOF outbox.pending_delivery LANGUAGE sql STABLE AS $$
    SELECT id, event, size, 0, 0, (date_part('epoch', now() - since) * 1000)::bigint, NULL::bigint, NULL::uuid FROM outbox.queue_bundled
    WHERE subscription = for_subscription AND last_id > after_id AND id > after_id ORDER BY last_id, id LIMIT most
$$;

-- The due time of a test delivery until its first attempt. It is long ago, so the index of due times finds a test first,
-- however long the backlog is.
CREATE OR REPLACE FUNCTION outbox.tests_due_at() RETURNS timestamptz LANGUAGE sql IMMUTABLE
RETURN '1970-01-01 00:00:00+00'::timestamptz;

-- Whether a subscription's deliveries may overtake an earlier one that is scheduled for later. A SlackRoute's may,
-- because its order is only there to keep a channel readable, and one scheduled message would block the whole channel.
CREATE OR REPLACE FUNCTION outbox.overtakes_scheduled(for_subscription bigint) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM outbox.subscriptions WHERE id = for_subscription AND kind = 'SlackRoute');
END $$;

-- Whether a row holds back later rows with the same order key.
CREATE OR REPLACE FUNCTION outbox.holds_back(q outbox.queue) RETURNS boolean LANGUAGE sql STABLE
RETURN q.since <= now() OR NOT outbox.overtakes_scheduled(q.subscription);

-- Whether the row is first in line, which means that no earlier row with the same order key holds it back.
CREATE OR REPLACE FUNCTION outbox.is_next(q outbox.queue, floor_id bigint) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- The key is compared as a range so that only the index queue_order can supply the ORDER BY. With `=`, the planner
    -- could choose the primary key.
    RETURN coalesce(q.id <= (
        SELECT first.id FROM outbox.queue first
        WHERE first.subscription = q.subscription AND first.lane = q.lane AND first.order_key <= q.order_key
            AND (first.order_key, first.id) >= (q.order_key, floor_id) AND outbox.holds_back(first)
        ORDER BY first.order_key, first.id LIMIT 1
    ), true);
END $$;

-- Raises a lane's floors to its first remaining rows. All its rows up to `last_listed` are known to be committed, so
-- with no rows left, `floor_id` can move past that id. `floor_due` stays at least a second in the past, because a row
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

-- Lists a lane's rows after `after_id`. Rows that wait for a time or for an earlier row with their key are not `ready`.
-- They are returned anyway, so that the caller's cursor moves past them.
CREATE OR REPLACE FUNCTION outbox.list_fresh(for_subscription bigint, for_lane text, after_id bigint, most integer, floor_id bigint)
RETURNS TABLE (pending outbox.pending_delivery, scheduled boolean, ready boolean) LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    SELECT outbox.as_pending(q), q.due_at IS NOT NULL, q.due_at IS NULL AND (q.order_key IS NULL OR outbox.is_next(q, floor_id))
    FROM outbox.queue q WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.id > after_id
    ORDER BY q.id LIMIT most;
END $$;

-- Lists a subscription's bundles after `after_id`, until they span at least `most` ids.
CREATE OR REPLACE FUNCTION outbox.list_bundles(for_subscription bigint, after_id bigint, most integer)
RETURNS SETOF outbox.queue_bundles LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    b outbox.queue_bundles;
BEGIN
    WHILE most > 0 LOOP
        SELECT * INTO b FROM outbox.queue_bundles WHERE subscription = for_subscription AND last_id > after_id ORDER BY last_id LIMIT 1;
        EXIT WHEN NOT FOUND;
        RETURN NEXT b;
        most := most - (b.last_id - b.first_id + 1);
        after_id := b.last_id;
    END LOOP;
END $$;

-- Lists the rows that are due, apart from those in `held`. If a due row must still wait for an earlier row with its
-- key, its `due_at` is cleared instead, and list_heads finds it when its turn comes.
CREATE OR REPLACE FUNCTION outbox.list_due(
    for_subscription bigint, for_lane text, held bigint[], most integer, floor_id bigint, floor_due timestamptz
) RETURNS SETOF outbox.pending_delivery LANGUAGE plpgsql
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
            RETURN NEXT outbox.as_pending(q);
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

-- Lists the first row of each order key in `keys`. A first row that waits for a time is left to list_due.
CREATE OR REPLACE FUNCTION outbox.list_heads(for_subscription bigint, for_lane text, keys bigint[], floor_id bigint)
RETURNS SETOF outbox.pending_delivery LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    SELECT (head.pending).* FROM unnest(keys) AS key, LATERAL (
        SELECT outbox.as_pending(q) AS pending, q.due_at FROM outbox.queue q
        -- The key is compared as a range so that only the index queue_order can supply the ORDER BY. With `=`, the
        -- planner could choose the primary key.
        WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.order_key <= key
            AND (q.order_key, q.id) >= (key, floor_id) AND outbox.holds_back(q)
        ORDER BY q.order_key, q.id LIMIT 1
    ) head WHERE head.due_at IS NULL;
END $$;

-- Lists up to `most` of the first rows of each order key in `keys`, for a lane that sends batches. A key's rows come in
-- order, and end before the first one that waits for a time.
CREATE OR REPLACE FUNCTION outbox.list_runs(for_subscription bigint, for_lane text, keys bigint[], most integer, floor_id bigint)
RETURNS SETOF outbox.pending_delivery LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    key bigint;
    q   outbox.queue;
BEGIN
    FOREACH key IN ARRAY keys LOOP
        FOR q IN
            SELECT * FROM outbox.queue
            WHERE subscription = for_subscription AND lane = for_lane AND order_key <= key AND (order_key, id) >= (key, floor_id)
            ORDER BY order_key, id LIMIT most
        LOOP
            EXIT WHEN q.due_at > now();
            RETURN NEXT outbox.as_pending(q);
        END LOOP;
    END LOOP;
END $$;

-- Picks the row with which to probe an endpoint whose breaker is open: a test if there is one, and otherwise the least
-- tried row that may be sent now. A suspended subscription passes `tests_only`.
CREATE OR REPLACE FUNCTION outbox.list_probe(for_subscription bigint, for_lane text, tests_only boolean)
RETURNS SETOF outbox.pending_delivery LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    SELECT (outbox.as_pending(q)).* FROM outbox.queue q
    WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.due_at <= outbox.tests_due_at() ORDER BY q.due_at LIMIT 1;
    IF FOUND OR tests_only THEN
        RETURN;
    END IF;
    RETURN QUERY
    -- Only the oldest 1000 and the newest 1000 untried rows are considered. Otherwise every probe could read a long
    -- backlog that waits behind one key.
    WITH untried AS NOT MATERIALIZED (
        SELECT id, queue AS q FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND attempts <= forgiven AND (due_at IS NULL OR due_at <= now())
    )
    SELECT (outbox.as_pending(q)).* FROM (
        (SELECT q FROM untried ORDER BY id LIMIT 1000) UNION ALL (SELECT q FROM untried ORDER BY id DESC LIMIT 1000)
    ) ends WHERE (q).order_key IS NULL OR outbox.is_next(q, 0) LIMIT 1;
    IF NOT FOUND THEN
        RETURN QUERY SELECT * FROM outbox.list_bundled(for_subscription, 0, 1) WHERE for_lane = '';
    END IF;
    IF NOT FOUND THEN
        RETURN QUERY
        SELECT (outbox.as_pending(q)).* FROM outbox.queue q
        WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.attempts > q.forgiven
            AND (q.due_at IS NULL OR q.due_at <= now()) AND (q.order_key IS NULL OR outbox.is_next(q, 0))
        ORDER BY q.attempts, q.due_at LIMIT 1;
    END IF;
END $$;

-- Lists the lanes that have pending deliveries. It skips from lane to lane in the primary key, to avoid reading every
-- row.
CREATE OR REPLACE FUNCTION outbox.busy_lanes(for_subscription bigint) RETURNS SETOF text LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    busy text := coalesce(
        (SELECT '' FROM outbox.queue_bundles WHERE subscription = for_subscription ORDER BY last_id DESC LIMIT 1),
        (SELECT min(lane) FROM outbox.queue WHERE subscription = for_subscription)
    );
BEGIN
    WHILE busy IS NOT NULL LOOP
        RETURN NEXT busy;
        busy := (SELECT min(lane) FROM outbox.queue WHERE subscription = for_subscription AND lane > busy);
    END LOOP;
END $$;

-- Whether a test delivery of the subscription waits for its first attempt.
CREATE OR REPLACE FUNCTION outbox.has_test(for_subscription bigint) RETURNS boolean LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN EXISTS (SELECT FROM outbox.busy_lanes(for_subscription) AS busy, outbox.list_probe(for_subscription, busy, true));
END $$;
