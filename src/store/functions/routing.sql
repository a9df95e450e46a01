-- From the inbox to the journal and the queue.

-- Returns the present moment as a point in commit order. An event was committed before that point if its number is at
-- most `last_event` and its transaction was not running. Call this before the transaction has written anything, so that
-- `next_xid` is a newly assigned id.
CREATE OR REPLACE FUNCTION outbox.boundary(OUT last_event bigint, OUT running bigint[], OUT unseen_xid bigint, OUT next_xid bigint)
LANGUAGE plpgsql AS $$
BEGIN
    SELECT CASE WHEN is_called THEN last_value ELSE 0 END INTO last_event FROM outbox.events_number_seq;
    SELECT ARRAY(SELECT pg_snapshot_xip(snapshot)::text::bigint), pg_snapshot_xmax(snapshot)::text::bigint
    INTO running, unseen_xid FROM pg_current_snapshot() AS snapshot;
    next_xid := pg_current_xact_id()::text::bigint;
END $$;

-- Returns the hash of an event's order key. A collision is harmless: the deliveries of the two keys only wait for each
-- other needlessly.
CREATE OR REPLACE FUNCTION outbox.order_key(order_by text, event bigint) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF order_by = 'All' THEN
        RETURN 0;
    END IF;
    RETURN (
        SELECT hashtextextended(e.namespace || '/' || CASE order_by
            WHEN 'Subject' THEN e.subject
            WHEN 'Source' THEN e.source
            WHEN 'PartitionKey' THEN e.extensions ->> 'partitionkey'
        END, 0)
        FROM outbox.events e WHERE e.number = order_key.event
    );
END $$;

-- Returns the last seq that was routed before `moment`. Since routed_at grows with seq, a binary search finds it, and
-- the journal needs no index on routed_at.
CREATE OR REPLACE FUNCTION outbox.seq_before(moment timestamptz) RETURNS bigint LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    low    bigint := 0;
    high   bigint := (SELECT coalesce(max(seq), 0) FROM outbox.journal);
    middle bigint;
BEGIN
    WHILE low < high LOOP
        middle := (low + high + 1) / 2;
        IF (SELECT routed_at FROM outbox.journal WHERE seq >= middle ORDER BY seq LIMIT 1) < moment THEN
            low := middle;
        ELSE
            high := middle - 1;
        END IF;
    END LOOP;
    RETURN low;
END $$;

-- Moves events from the inbox to the journal, in the order given. Returns the last seq before them.
CREATE OR REPLACE FUNCTION outbox.add_to_journal(events bigint[], namespaces text[], fingerprints bigint[]) RETURNS bigint
LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    head  bigint := (SELECT coalesce(max(seq), 0) FROM outbox.journal);
    taken bigint;
BEGIN
    DELETE FROM outbox.inbox WHERE event = ANY (events);
    GET DIAGNOSTICS taken = ROW_COUNT;
    IF taken < cardinality(events) THEN
        RAISE serialization_failure USING MESSAGE = 'another dispatcher has routed these events';
    END IF;
    INSERT INTO outbox.journal (event, namespace, fingerprint) SELECT * FROM unnest(events, namespaces, fingerprints);
    RETURN head;
END $$;

-- Queues deliveries, and tells the other dispatchers. The caller holds outbox.turn. The deliveries get consecutive ids in the
-- order given, and the first id is returned.
--
-- `events`, `sizes` and `sinces` describe every delivery. The first ones become queue rows, and `subscriptions`, `lanes` and
-- `order_bys` describe only those. The rest are cut into bundles of the lengths `bundle_lengths`, for `bundle_subscriptions`.
-- `recipients` has every subscription once, in ascending order, and `counts` says how many deliveries each gets.
CREATE OR REPLACE FUNCTION outbox.enqueue(
    origin uuid, events bigint[], sizes integer[], sinces timestamptz[], subscriptions bigint[], lanes text[], order_bys text[],
    bundle_subscriptions bigint[], bundle_lengths integer[], recipients bigint[], counts bigint[]
) RETURNS bigint LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    total    integer := cardinality(events);
    before   bigint := setval('outbox.queue_id_seq', nextval('outbox.queue_id_seq') + total - 1) - total;
    low      integer;
    high     integer := cardinality(subscriptions);
BEGIN
    IF high > 0 THEN
        INSERT INTO outbox.queue (subscription, id, lane, event, size, since, due_at, order_key)
        SELECT subscription, before + i, lane, events[i], sizes[i], sinces[i], CASE WHEN sinces[i] > clock_timestamp() THEN sinces[i] END,
            CASE WHEN order_by IS NOT NULL THEN outbox.order_key(order_by, events[i]) END
        FROM (SELECT generate_series(1, high) AS i, unnest(subscriptions) AS subscription, unnest(lanes) AS lane, unnest(order_bys) AS order_by) d;
    END IF;
    FOR bundle IN 1 .. cardinality(bundle_lengths) LOOP
        low := high + 1;
        high := high + bundle_lengths[bundle];
        INSERT INTO outbox.queue_bundles (subscription, first_id, last_id, remaining, event_range, events, sizes, sinces)
        SELECT bundle_subscriptions[bundle], before + low, before + high, multirange(int8range(before + low, before + high, '[]')),
            int8range(min(event), max(event), '[]'), enqueue.events[low:high], enqueue.sizes[low:high], enqueue.sinces[low:high]
        FROM (SELECT unnest(enqueue.events[low:high]) AS event) numbers;
    END LOOP;
    PERFORM outbox.count_queued(recipients, counts);
    INSERT INTO outbox.changes (origin, queued) VALUES (enqueue.origin, recipients);
    RETURN before + 1;
END $$;

CREATE OR REPLACE FUNCTION outbox.changes_after(seen bigint) RETURNS SETOF outbox.changes LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY SELECT * FROM outbox.changes WHERE seq > seen ORDER BY seq;
END $$;

-- Whether changes after `seen` may have been pruned. Pruning removes the oldest first, so if the change `seen` still
-- exists, all later ones do too.
CREATE OR REPLACE FUNCTION outbox.has_missed_changes(seen bigint) RETURNS boolean LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN NOT EXISTS (SELECT FROM outbox.changes WHERE seq = greatest(seen, 1)) AND (seen > 0 OR EXISTS (SELECT FROM outbox.changes));
END $$;

-- Takes the routing lock, and returns whether the routes are surely still as they were at the change `seen`.
CREATE OR REPLACE FUNCTION outbox.lock_unedited_routes(seen bigint) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    LOCK outbox.turn IN EXCLUSIVE MODE;
    -- At a stricter isolation level than read committed, the snapshot was taken before the lock, and could miss an edit.
    RETURN current_setting('transaction_isolation') = 'read committed' AND NOT outbox.has_missed_changes(seen)
        AND NOT EXISTS (SELECT FROM outbox.changes WHERE seq > seen AND edited <> '{}');
END $$;

-- Takes the routing lock and routes a batch in one statement, which saves a lone event four round trips. The first arguments
-- are those of `enqueue`. It returns the seq of the last change, the first delivery's id and the time. If a route may have been
-- edited after the change `seen`, it does nothing and returns no row.
CREATE OR REPLACE FUNCTION outbox.route(
    origin uuid, events bigint[], sizes integer[], sinces timestamptz[], subscriptions bigint[], lanes text[], order_bys text[],
    bundle_subscriptions bigint[], bundle_lengths integer[], recipients bigint[], counts bigint[],
    seen bigint, taken bigint[], namespaces text[], fingerprints bigint[]
) RETURNS TABLE (last_change bigint, first_id bigint, at timestamptz) LANGUAGE plpgsql SET lock_timeout = '7s'
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    IF NOT outbox.lock_unedited_routes(seen) THEN
        RETURN;
    END IF;
    PERFORM outbox.add_to_journal(taken, namespaces, fingerprints);
    IF cardinality(events) > 0 THEN
        first_id := outbox.enqueue(
            origin, events, sizes, sinces, subscriptions, lanes, order_bys, bundle_subscriptions, bundle_lengths, recipients, counts);
        last_change := currval('outbox.changes_seq_seq');
    ELSE
        last_change := (SELECT greatest(max(seq), seen) FROM outbox.changes);
    END IF;
    at := clock_timestamp();
    RETURN NEXT;
END $$;

CREATE OR REPLACE FUNCTION outbox.namespaces_after(after_seq bigint) RETURNS TABLE (namespace text, last_seq bigint)
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY SELECT j.namespace::text, max(j.seq) FROM (SELECT * FROM outbox.journal WHERE seq > after_seq ORDER BY seq) j GROUP BY 1;
END $$;
