-- Deliveries whose Slack channel has left the spec.

-- Moves an undelivered delivery out of a lane that is gone, into those of `lanes` that do not have its event yet. With no
-- lanes at all it ends as failed. The caller holds outbox.turn. Returns whether anything changed.
CREATE FUNCTION outbox.reroute(for_subscription bigint, delivery bigint, from_lane text, lanes text[]) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    q outbox.queue;
BEGIN
    PERFORM FROM outbox.progress WHERE id = for_subscription FOR NO KEY UPDATE;
    IF cardinality(lanes) = 0 THEN
        UPDATE outbox.progress SET finished = finished + 1, failed = failed + 1
        WHERE id = for_subscription AND 'failed' = (SELECT outbox.record_setback(for_subscription, from_lane, jsonb_build_object(
            'delivery', delivery, 'started_at', clock_timestamp(), 'duration_ms', 0, 'counted', false,
            'error', 'the channel has left the spec, and no route takes the event')));
        RETURN FOUND;
    END IF;

    PERFORM outbox.requeue(for_subscription, ARRAY[delivery]);
    DELETE FROM outbox.queue WHERE subscription = for_subscription AND lane = from_lane AND id = delivery RETURNING * INTO q;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    lanes := ARRAY(
        SELECT unnest(lanes)
        EXCEPT SELECT lane FROM outbox.queue WHERE event = q.event AND subscription + 0 = for_subscription
        EXCEPT SELECT lane FROM outbox.history WHERE event = q.event AND subscription + 0 = for_subscription
    );
    -- The first keeps the id, and with it its attempts and its place in line.
    INSERT INTO outbox.queue (subscription, id, event, created_at, since, due_at, order_key, size, attempts, forgiven, lane)
    SELECT for_subscription, CASE WHEN place = 1 THEN q.id ELSE nextval('outbox.queue_id_seq') END, q.event, q.created_at, q.since,
        CASE WHEN q.since > now() THEN q.since END, outbox.order_key('All', q.event), q.size, kept, kept, lane
    FROM unnest(lanes) WITH ORDINALITY AS target (lane, place), LATERAL (SELECT CASE WHEN place = 1 THEN q.attempts ELSE 0 END) AS a (kept);
    IF cardinality(lanes) = 0 THEN
        DELETE FROM outbox.setbacks WHERE setbacks.delivery = q.id;
    END IF;
    UPDATE outbox.routes SET queued = queued + cardinality(lanes) - 1 WHERE id = for_subscription;
    RETURN true;
END $$;

SELECT outbox.pin_plans('reroute');

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outbox FROM PUBLIC;
