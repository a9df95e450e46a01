-- How long a subscription's events have been waiting, to be matched or to be sent.

-- Returns what the counters cannot tell about a subscription's pending deliveries: since when the oldest has waited,
-- and whether any is being retried.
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
        oldest := least(oldest, (SELECT since FROM outbox.queue_bundled WHERE subscription = for_subscription ORDER BY last_id, id LIMIT 1));
        PERFORM FROM outbox.queue WHERE subscription = for_subscription AND attempts > forgiven ORDER BY lane, attempts LIMIT 1;
        retrying := FOUND;
    END IF;
END $$;

-- Maps namespaces to the time at which their oldest unrouted event was published. The key '*' stands for any namespace.
-- Only events that have waited over 30 seconds count, so the result is usually NULL.
CREATE OR REPLACE FUNCTION outbox.long_unrouted() RETURNS jsonb LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN (
        SELECT jsonb_object_agg(coalesce(oldest.namespace, '*'), e.created_at)
        FROM (
            SELECT namespace, min(event) AS event FROM (SELECT * FROM outbox.inbox ORDER BY event LIMIT 1000) head
            GROUP BY ROLLUP (namespace)
        ) oldest, LATERAL (SELECT created_at FROM outbox.events WHERE number = oldest.event LIMIT 1) e
        WHERE e.created_at < now() - interval '30 seconds'
    );
END $$;

-- Since when the oldest event has waited that the route has not been matched against: one in the journal if the route is
-- catching up, or one in the inbox. `unrouted` is the result of `long_unrouted`.
CREATE OR REPLACE FUNCTION outbox.unmatched_since(r outbox.routes, unrouted jsonb) RETURNS timestamptz LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    source text;
    since  timestamptz;
BEGIN
    IF r.behind IS NULL AND unrouted IS NULL THEN
        RETURN NULL;
    END IF;
    FOR source IN SELECT jsonb_path_query(r.timeline, '$[last].selection.namespaces[*]', silent => true) #>> '{}' LOOP
        since := least(since, (unrouted ->> source)::timestamptz);
        IF source = '*' THEN
            since := least(since, (SELECT routed_at FROM outbox.journal WHERE seq > r.behind ORDER BY seq LIMIT 1));
        ELSIF r.behind IS NOT NULL THEN
            since := least(since, (
                SELECT routed_at FROM outbox.journal WHERE (namespace, seq) > (source, r.behind) AND namespace <= source
                ORDER BY namespace, seq LIMIT 1
            ));
        END IF;
    END LOOP;
    RETURN CASE WHEN since IS NOT NULL THEN greatest(since, r.backfilled_at) END;
END $$;
