-- Signatures that only the previous release calls. It runs beside this one during an upgrade, and again after a
-- rollback. A function here can be dropped, by a migration, once that release no longer calls it.
--
-- Each has the planner settings that it had in that release. Without them, a SQL function's body is inlined in the caller's
-- prepared statement, whose plan may date from when the tables were empty.

CREATE OR REPLACE FUNCTION outbox.is_next(q outbox.queue) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT outbox.is_next(q, 0)
$$;

CREATE OR REPLACE FUNCTION outbox.list_fresh(for_subscription bigint, for_lane text, after_id bigint, most integer)
RETURNS TABLE (ticket outbox.ticket, scheduled boolean, ready boolean) LANGUAGE sql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
    SELECT ROW(id, event, size, attempts, forgiven, age_ms, order_key)::outbox.ticket, scheduled, ready FROM (
        SELECT (pending).*, scheduled, ready FROM outbox.list_fresh(for_subscription, for_lane, after_id, most, 0)
        UNION ALL SELECT *, false, true FROM outbox.list_bundled(for_subscription, after_id, most) WHERE for_lane = ''
    ) every ORDER BY id LIMIT most
$$;

CREATE OR REPLACE FUNCTION outbox.list_due(for_subscription bigint, for_lane text, held bigint[], most integer)
RETURNS SETOF outbox.ticket LANGUAGE sql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
    SELECT id, event, size, attempts, forgiven, age_ms, order_key FROM outbox.list_due(for_subscription, for_lane, held, most, 0, NULL)
$$;

CREATE OR REPLACE FUNCTION outbox.next_due_ms(for_subscription bigint, for_lane text, held bigint[]) RETURNS bigint
LANGUAGE sql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
    SELECT outbox.next_due_ms(for_subscription, for_lane, held, NULL)
$$;

CREATE OR REPLACE FUNCTION outbox.list_heads(for_subscription bigint, for_lane text, keys bigint[]) RETURNS SETOF outbox.ticket
LANGUAGE sql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
    SELECT id, event, size, attempts, forgiven, age_ms, order_key FROM outbox.list_heads(for_subscription, for_lane, keys, 0)
$$;

CREATE OR REPLACE FUNCTION outbox.publish_checked(
    salts uuid[], namespaces text[], ids text[], sources text[], types text[], subjects text[], extension_sets jsonb[],
    content_types text[], payloads bytea[], times timestamptz[], delays timestamptz[]
) RETURNS void LANGUAGE sql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
    SELECT outbox.publish_checked(
        salts, namespaces, ids, sources, types, subjects, extension_sets, content_types, payloads, times, delays, '{}')
$$;

CREATE OR REPLACE FUNCTION outbox.list_probe(for_subscription bigint, for_lane text) RETURNS SETOF outbox.ticket
LANGUAGE sql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
    SELECT id, event, size, attempts, forgiven, age_ms, order_key FROM outbox.list_probe(for_subscription, for_lane, false)
$$;

CREATE OR REPLACE FUNCTION outbox.add_to_journal(events bigint[], namespaces text[]) RETURNS bigint LANGUAGE sql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
    SELECT outbox.add_to_journal(events, namespaces, '{}')
$$;

-- This cannot call the present `enqueue`, which has no `repeated`. The release sets that for its replays and tests.
CREATE OR REPLACE FUNCTION outbox.enqueue(
    origin uuid, subscriptions bigint[], lanes text[], events bigint[], sizes integer[], sinces timestamptz[],
    order_bys text[], repeated boolean
) RETURNS void LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    woken bigint[];
    added bigint[];
BEGIN
    INSERT INTO outbox.queue (subscription, lane, event, size, since, due_at, order_key, repeated)
    SELECT d.subscription, d.lane, d.event, d.size, CASE WHEN enqueue.repeated THEN greatest(d.since, now()) ELSE d.since END,
        CASE WHEN d.since > clock_timestamp() THEN d.since END,
        CASE WHEN d.order_by IS NOT NULL THEN outbox.order_key(d.order_by, d.event) END, enqueue.repeated
    FROM unnest(subscriptions, lanes, events, sizes, sinces, order_bys) AS d (subscription, lane, event, size, since, order_by);

    SELECT array_agg(id ORDER BY id), array_agg(count ORDER BY id) INTO woken, added
    FROM (SELECT id, count(*) FROM unnest(subscriptions) AS id GROUP BY id) tallies;
    PERFORM outbox.count_queued(woken, added);
    INSERT INTO outbox.changes (origin, queued) VALUES (enqueue.origin, woken);
END $$;

CREATE OR REPLACE FUNCTION outbox.route(
    origin uuid, subscriptions bigint[], lanes text[], events bigint[], sizes integer[], sinces timestamptz[],
    order_bys text[], seen bigint, taken bigint[], namespaces text[]
) RETURNS bigint LANGUAGE plpgsql SET lock_timeout = '7s'
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    IF NOT outbox.lock_unedited_routes(seen) THEN
        RETURN NULL;
    END IF;
    PERFORM outbox.add_to_journal(taken, namespaces);
    PERFORM outbox.enqueue(origin, subscriptions, lanes, events, sizes, sinces, order_bys, false) WHERE cardinality(events) > 0;
    RETURN (SELECT greatest(max(seq), seen) FROM outbox.changes);
END $$;

CREATE OR REPLACE FUNCTION outbox.purge(for_subscription bigint, status text, last_id bigint, most integer) RETURNS integer
LANGUAGE sql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
    SELECT outbox.purge(for_subscription, status, last_id, most, 'infinity', 'infinity')
$$;

CREATE OR REPLACE FUNCTION outbox.record(
    for_subscription bigint, with_fence bigint, for_lane text,
    ids bigint[], starts timestamptz[], durations_ms integer[], status_codes smallint[], replies text[],
    lows bigint[], highs bigint[], report jsonb
) RETURNS boolean LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN outbox.record(
        for_subscription, with_fence, for_lane, ids, lows, highs, starts, durations_ms, status_codes, replies,
        '{}', '{}', '{}', '{}', '{}', '{}', report);
END $$;

CREATE OR REPLACE FUNCTION outbox.prune_history(after_event bigint, most integer) RETURNS bigint LANGUAGE sql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
    SELECT last_event FROM outbox.prune_delivered(after_event, most) WHERE removed > 0
$$;

-- Erases some events of a namespace, and returns how many. The caller must hold outbox.turn.
CREATE OR REPLACE FUNCTION outbox.erase_events(of_namespace text, most integer, OUT erased integer, OUT touched bigint[])
LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    SELECT cardinality(result.erased), result.touched INTO erased, touched FROM outbox.erase(
        ARRAY(SELECT seq FROM outbox.journal WHERE namespace = of_namespace LIMIT most),
        ARRAY(SELECT event FROM outbox.inbox WHERE namespace = of_namespace LIMIT most)
    ) result;
END $$;
