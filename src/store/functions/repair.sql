-- Sending events again at someone's request, and finding the events that someone wants erased.

-- Returns the present time, as the bound of an action on a subscription's deliveries. Waiting for the lock means that
-- every result with an earlier `finished_at` is committed, so a count that follows sees all that the action will.
CREATE OR REPLACE FUNCTION outbox.bound(for_subscription bigint) RETURNS timestamptz LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    PERFORM outbox.lock_progress(for_subscription);
    RETURN clock_timestamp();
END $$;

-- Whether the event has been pending in the lane at any time since `bound`. Such an event is not queued again. That
-- covers what an earlier run of the same action has queued, so an action can be repeated.
CREATE OR REPLACE FUNCTION outbox.has_been_pending(for_subscription bigint, for_lane text, for_event bigint, bound timestamptz)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- `+ 0` makes the planner search by event, and not through all the rows of the subscription.
    RETURN EXISTS (SELECT FROM outbox.pending_of(for_event) WHERE subscription + 0 = for_subscription AND lane = for_lane)
        OR EXISTS (
            SELECT FROM outbox.finished_of(for_event) WHERE subscription + 0 = for_subscription AND lane = for_lane AND finished_at > bound
        );
END $$;

-- Counts the deliveries that `redeliver` would queue.
CREATE OR REPLACE FUNCTION outbox.count_redeliveries(for_subscription bigint, lanes text[], events bigint[], bound timestamptz)
RETURNS bigint LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN (
        SELECT count(*) FROM unnest(lanes, events) AS d (lane, event)
        WHERE NOT outbox.has_been_pending(for_subscription, d.lane, d.event, bound)
    );
END $$;

-- Queues events again in the order given, and returns the new deliveries' ids. With `keeps_order`, they take their place
-- in the subscription's order, or form one line of their own if it has none. The caller must hold outbox.turn.
CREATE OR REPLACE FUNCTION outbox.redeliver(
    for_subscription bigint, lanes text[], events bigint[], bound timestamptz, salts uuid[], keeps_order boolean
) RETURNS bigint[] LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    -- An endpoint has its portal's order.
    order_by text := (
        SELECT coalesce(r.order_by, 'All') FROM outbox.routes r
        WHERE r.id = coalesce((SELECT portal FROM outbox.endpoints WHERE id = for_subscription), for_subscription)
    );
    ids      bigint[];
BEGIN
    WITH queued AS (
        INSERT INTO outbox.queue (subscription, lane, event, size, since, due_at, order_key, repeated, redelivery_salt)
        SELECT for_subscription, d.lane, d.event, e.size, greatest(e.deliver_after, now()),
            CASE WHEN e.deliver_after > clock_timestamp() THEN e.deliver_after END,
            CASE WHEN keeps_order THEN outbox.order_key(order_by, d.event) END, NOT keeps_order, d.salt
        FROM unnest(lanes, events, salts) AS d (lane, event, salt),
            LATERAL (SELECT octet_length(data) AS size, deliver_after FROM outbox.events WHERE number = d.event LIMIT 1) e
        WHERE order_by IS NOT NULL AND NOT outbox.has_been_pending(for_subscription, d.lane, d.event, bound)
        RETURNING id
    )
    SELECT ARRAY(SELECT id FROM queued) INTO ids;
    IF cardinality(ids) > 0 THEN
        PERFORM outbox.count_queued(ARRAY[for_subscription], ARRAY[cardinality(ids)::bigint]);
        PERFORM outbox.wake_endpoints(ARRAY[for_subscription]);
        INSERT INTO outbox.changes (queued) VALUES (ARRAY[for_subscription]);
    END IF;
    RETURN ids;
END $$;

-- Sends a finished delivery again, and returns the id of the pending delivery. A failed one is requeued, so that it no
-- longer counts as failed. A delivered one stays in the history, and gets a successor. Returns NULL if the event has been
-- pending since `bound`. The caller must hold outbox.turn.
CREATE OR REPLACE FUNCTION outbox.resend(for_subscription bigint, delivery bigint, bound timestamptz, new_salt uuid)
RETURNS bigint LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    h    outbox.history;
    salt uuid;
BEGIN
    PERFORM outbox.lock_progress(for_subscription);
    SELECT * INTO h FROM outbox.find_finished(for_subscription, delivery);
    IF NOT FOUND OR outbox.has_been_pending(for_subscription, h.lane, h.event, bound) THEN
        RETURN NULL;
    END IF;
    salt := coalesce(new_salt, h.redelivery_salt, (SELECT e.salt FROM outbox.events e WHERE e.number = h.event));
    IF NOT h.failed THEN
        RETURN (outbox.redeliver(for_subscription, ARRAY[h.lane], ARRAY[h.event], bound, ARRAY[salt], false))[1];
    END IF;
    UPDATE outbox.history SET redelivery_salt = salt WHERE subscription = for_subscription AND id = delivery;
    PERFORM outbox.requeue(for_subscription, ARRAY[delivery]);
    RETURN delivery;
END $$;

-- Scans up to `most` of a namespace's journal rows after `after_seq`, and returns those whose fingerprint has `bits` under
-- `mask` or is not known. `last_seq` is the last row scanned, or NULL if there was none.
CREATE OR REPLACE FUNCTION outbox.scan_fingerprints(
    of_namespace text, after_seq bigint, most integer, mask bigint, bits bigint,
    OUT last_seq bigint, OUT seqs bigint[], OUT events bigint[]
) LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    SELECT max(seq), coalesce(array_agg(seq) FILTER (WHERE may_match), '{}'), coalesce(array_agg(event) FILTER (WHERE may_match), '{}')
    INTO last_seq, seqs, events FROM (
        SELECT seq, event, (fingerprint & mask = bits) IS NOT FALSE AS may_match FROM outbox.journal
        WHERE (namespace, seq) > (of_namespace, after_seq) AND namespace <= of_namespace ORDER BY namespace, seq LIMIT most
    ) page;
END $$;
