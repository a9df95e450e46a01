-- Changing pending and failed deliveries, after an edit or at someone's request.

-- Makes some of a lane's retries due now, and returns how many.
CREATE OR REPLACE FUNCTION outbox.hasten(for_subscription bigint, for_lane text, most integer) RETURNS integer LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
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

-- Recomputes the order keys of a page of rows after `after_id`, for a changed `orderBy`. Returns the page's last id, or
-- NULL if no rows are left.
CREATE OR REPLACE FUNCTION outbox.rekey(for_subscription bigint, for_lane text, order_by text, after_id bigint, most integer)
RETURNS bigint LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    places  tid[];
    last_id bigint;
BEGIN
    PERFORM FROM outbox.progress WHERE id = for_subscription FOR NO KEY UPDATE;
    PERFORM outbox.unbundle(for_subscription, ARRAY(SELECT id FROM outbox.list_bundled(for_subscription, after_id, most)));
    SELECT array_agg(ctid), max(id) INTO places, last_id FROM (
        SELECT ctid, id FROM outbox.queue WHERE subscription = for_subscription AND lane = for_lane AND id > after_id
        ORDER BY id LIMIT most
    ) page;
    UPDATE outbox.queue SET order_key = outbox.order_key(order_by, event)
    WHERE ctid = ANY (places) AND NOT repeated AND order_key IS DISTINCT FROM outbox.order_key(order_by, event);
    RETURN last_id;
END $$;

-- Turns failed deliveries into pending ones, due now, and returns how many.
CREATE OR REPLACE FUNCTION outbox.requeue(for_subscription bigint, ids bigint[]) RETURNS bigint LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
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
    INSERT INTO outbox.queue (subscription, id, event, created_at, since, due_at, size, attempts, forgiven, repeated, lane, redelivery_salt)
    SELECT subscription, id, event, created_at, now(), now(),
        coalesce((SELECT octet_length(data) FROM outbox.events WHERE number = event), 0), attempts, attempts, true, lane, redelivery_salt
    FROM revived;
    GET DIAGNOSTICS moved = ROW_COUNT;
    UPDATE outbox.progress SET failed = failed - moved, finished = finished - moved WHERE id = for_subscription;
    RETURN moved;
END $$;

-- Moves a pending or failed delivery out of a lane that has been removed, into each of `lanes` that does not have its
-- event yet. If `lanes` is empty, the delivery ends as failed. The caller must hold outbox.turn. Returns whether
-- anything changed.
CREATE OR REPLACE FUNCTION outbox.reroute(for_subscription bigint, delivery bigint, from_lane text, lanes text[]) RETURNS boolean
LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    q        outbox.queue;
    order_by text := (SELECT r.order_by FROM outbox.routes r WHERE r.id = for_subscription);
BEGIN
    PERFORM FROM outbox.progress WHERE id = for_subscription FOR NO KEY UPDATE;
    IF cardinality(lanes) = 0 THEN
        RETURN outbox.give_up(for_subscription, from_lane, delivery, 'its destination has left the spec, and no route takes the event');
    END IF;

    PERFORM outbox.requeue(for_subscription, ARRAY[delivery]);
    DELETE FROM outbox.queue WHERE subscription = for_subscription AND lane = from_lane AND id = delivery RETURNING * INTO q;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    lanes := ARRAY(
        SELECT unnest(lanes)
        EXCEPT SELECT lane FROM outbox.queue WHERE event = q.event AND subscription + 0 = for_subscription
        EXCEPT SELECT lane FROM outbox.finished_of(q.event) WHERE subscription + 0 = for_subscription
    );
    -- The row for the first lane keeps the delivery's id, and with it its attempts and its place in line. The others
    -- get new ids.
    INSERT INTO outbox.queue (subscription, id, event, created_at, since, due_at, order_key, size, attempts, forgiven, lane)
    SELECT for_subscription, CASE WHEN place = 1 THEN q.id ELSE nextval('outbox.queue_id_seq') END, q.event, q.created_at, q.since,
        CASE WHEN q.since > now() THEN q.since END, outbox.order_key(order_by, q.event), q.size, kept, kept, lane
    FROM unnest(lanes) WITH ORDINALITY AS target (lane, place), LATERAL (SELECT CASE WHEN place = 1 THEN q.attempts ELSE 0 END) AS a (kept);
    IF cardinality(lanes) = 0 THEN
        DELETE FROM outbox.setbacks WHERE setbacks.delivery = q.id;
    END IF;
    UPDATE outbox.routes SET queued = queued + cardinality(lanes) - 1 WHERE id = for_subscription;
    RETURN true;
END $$;

-- Removes up to `most` of a subscription's deliveries that have the given status, and returns how many. It keeps those
-- that were created after `created_by` or finished after `finished_by`. No delivery to remove has an id above `last_id`.
-- The caller must hold outbox.turn.
CREATE OR REPLACE FUNCTION outbox.purge(
    for_subscription bigint, status text, last_id bigint, most integer, created_by timestamptz, finished_by timestamptz
) RETURNS integer LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    ids bigint[];
BEGIN
    PERFORM FROM outbox.progress WHERE id = for_subscription FOR NO KEY UPDATE;
    PERFORM outbox.unbundle(for_subscription, ARRAY(
        SELECT id FROM outbox.queue_bundled b
        WHERE status = 'pending' AND subscription = for_subscription AND b.last_id <= purge.last_id AND created_at <= created_by LIMIT most
    ));
    WITH pending AS (
        DELETE FROM outbox.queue WHERE status = 'pending' AND ctid = ANY (ARRAY(
            SELECT ctid FROM outbox.queue WHERE subscription = for_subscription AND id <= last_id AND created_at <= created_by LIMIT most
        )) RETURNING id
    ), finished AS (
        DELETE FROM outbox.history WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM outbox.history WHERE status = 'failed' AND subscription = for_subscription AND id <= last_id AND failed
                AND created_at <= created_by AND finished_at <= finished_by
            UNION ALL
            SELECT ctid FROM outbox.history WHERE status = 'delivered' AND subscription = for_subscription AND id <= last_id AND NOT failed
                AND created_at <= created_by AND finished_at <= finished_by
            LIMIT most
        )) RETURNING id
    )
    SELECT ARRAY(SELECT id FROM pending UNION ALL SELECT id FROM finished) INTO ids;
    ids := ids || ARRAY(
        SELECT outbox.remove_from_history_bundle(for_subscription, bundle, array_agg(id)) FROM (
            SELECT b.last_id AS bundle, id FROM outbox.history_bundled b
            WHERE status = 'delivered' AND subscription = for_subscription AND id <= purge.last_id
                AND created_at <= created_by AND finished_at <= finished_by
            LIMIT most - cardinality(ids)
        ) chosen GROUP BY bundle
    );
    DELETE FROM outbox.setbacks WHERE delivery = ANY (ids);
    UPDATE outbox.progress SET
        finished = finished + cardinality(ids) * (status = 'pending')::integer,
        failed = failed - cardinality(ids) * (status = 'failed')::integer,
        retained = retained - cardinality(ids) * (status = 'delivered')::integer
    WHERE id = for_subscription;
    RETURN cardinality(ids);
END $$;
