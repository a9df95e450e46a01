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

-- Returns the lowest inbox rows within the given ranges of numbers. It also returns what the router needs to decide
-- when no more events can appear in a range. The transactions that were running are those in `running` and any from
-- `unseen_xid` up. `next_xid` is above the id of every transaction that has drawn a lower number than the rows found.
-- `last_change` is included to save an idle dispatcher a second poll.
CREATE OR REPLACE FUNCTION outbox.discover(
    lows bigint[], highs bigint[], most integer,
    OUT events bigint[], OUT namespaces text[], OUT running bigint[], OUT unseen_xid bigint, OUT next_xid bigint,
    OUT last_change bigint, OUT snapshot text
) LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    SELECT coalesce(array_agg(found.event), '{}'), coalesce(array_agg(found.namespace), '{}'),
        ARRAY(SELECT pg_snapshot_xip(pg_current_snapshot())::text::bigint), pg_snapshot_xmax(pg_current_snapshot())::text::bigint,
        (SELECT coalesce(max(seq), 0) FROM outbox.changes), pg_current_snapshot()
    INTO events, namespaces, running, unseen_xid, last_change, snapshot
    FROM (
        SELECT i.* FROM unnest(lows, highs) AS gap (low, high), LATERAL (
            SELECT * FROM outbox.inbox WHERE event BETWEEN low AND high ORDER BY event LIMIT most
        ) i LIMIT most
    ) found;
    next_xid := CASE WHEN cardinality(events) > 0 THEN pg_current_xact_id()::text::bigint ELSE 0 END;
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

-- Queues deliveries in the order given, and tells the other dispatchers. The caller holds outbox.turn.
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

-- Takes the routing lock and routes a batch in one statement, which saves a lone event four round trips. Returns the
-- seq of the last change. If a route may have been edited after the change `seen`, it does nothing and returns NULL.
CREATE OR REPLACE FUNCTION outbox.route(
    origin uuid, subscriptions bigint[], lanes text[], events bigint[], sizes integer[], sinces timestamptz[],
    order_bys text[], seen bigint, taken bigint[], namespaces text[], fingerprints bigint[]
) RETURNS bigint LANGUAGE plpgsql SET lock_timeout = '7s'
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    LOCK outbox.turn IN EXCLUSIVE MODE;
    -- At a stricter isolation level than read committed, the snapshot was taken before the lock, and could miss an
    -- edit.
    IF current_setting('transaction_isolation') <> 'read committed'
        OR EXISTS (SELECT FROM outbox.changes WHERE seq > seen AND edited <> '{}') OR outbox.has_missed_changes(seen)
    THEN
        RETURN NULL;
    END IF;
    PERFORM outbox.add_to_journal(taken, namespaces, fingerprints);
    PERFORM outbox.enqueue(origin, subscriptions, lanes, events, sizes, sinces, order_bys, false) WHERE cardinality(events) > 0;
    RETURN (SELECT greatest(max(seq), seen) FROM outbox.changes);
END $$;

CREATE OR REPLACE FUNCTION outbox.namespaces_after(after_seq bigint) RETURNS TABLE (namespace text, last_seq bigint)
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY SELECT j.namespace::text, max(j.seq) FROM (SELECT * FROM outbox.journal WHERE seq > after_seq ORDER BY seq) j GROUP BY 1;
END $$;
