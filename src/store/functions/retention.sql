-- Removing what is no longer needed, a batch at a time, while the counters stay equal to the rows.
--
-- Pruning removes a subscription's records before it locks its `progress` row, so that recording, which needs that row, waits for it
-- only briefly. Erasing and purging take the two locks in the other order. So pruning waits for a lock for less than the second after
-- which PostgreSQL would abort either side, and comes back later.

-- Removes the deliveries of some events: the delivered ones that finished before `delivered_before`, and the pending
-- and failed ones created before `undelivered_before`. Returns the subscriptions that lost an undelivered one. Erasing
-- passes 'infinity'. What it removes does not count as expired, and it sees to the bundles of the history itself.
CREATE OR REPLACE FUNCTION outbox.remove_deliveries(events bigint[], delivered_before timestamptz, undelivered_before timestamptz)
RETURNS bigint[] LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    tally   record;
    locked  bigint[];
    touched bigint[] := '{}';
    numbers int8multirange := outbox.as_ranges(events);
BEGIN
    IF undelivered_before IS NOT NULL THEN
        -- Recording locks a subscription's progress before its queue rows. The same order here avoids a deadlock.
        locked := ARRAY(
            SELECT subscription FROM outbox.queue WHERE event = ANY (events)
            UNION SELECT subscription FROM outbox.queue_bundles WHERE event_range && numbers
            UNION SELECT subscription FROM outbox.history WHERE event = ANY (events)
            UNION SELECT subscription FROM outbox.history_bundles WHERE event_range && numbers
        );
        PERFORM FROM outbox.progress WHERE id = ANY (locked) ORDER BY id FOR NO KEY UPDATE;
        -- A subscription that is catching up may have got its first bundle of these events since, and is not locked. `+ 0` makes
        -- the planner search by event.
        PERFORM outbox.unbundle(subscription, array_agg(id)) FROM outbox.queue_bundled
        WHERE event_range && numbers AND subscription + 0 = ANY (locked) AND numbers @> event AND since < undelivered_before
        GROUP BY subscription;
    END IF;
    FOR tally IN
        WITH pending AS (
            DELETE FROM outbox.queue
            WHERE undelivered_before IS NOT NULL AND event = ANY (events) AND since < undelivered_before
            RETURNING subscription, id, 'pending' AS status
        ), finished AS (
            DELETE FROM outbox.history WHERE event = ANY (events)
                AND CASE WHEN failed THEN created_at < undelivered_before ELSE finished_at < delivered_before END
            RETURNING subscription, id, CASE WHEN failed THEN 'failed' ELSE 'delivered' END AS status
        ), bundled AS (
            -- A bundle's deliveries expire together.
            SELECT subscription, outbox.remove_from_history_bundle(subscription, last_id, NULL), 'delivered' FROM outbox.history_bundles
            WHERE isfinite(delivered_before) AND event_range && numbers AND finished_at < delivered_before
        ), removed AS (
            SELECT * FROM pending UNION ALL SELECT * FROM finished UNION ALL SELECT * FROM bundled
        ), attempts AS (
            DELETE FROM outbox.setbacks WHERE delivery = ANY (ARRAY(SELECT id FROM removed))
        )
        SELECT subscription, count(*) FILTER (WHERE status = 'pending') AS pending,
            count(*) FILTER (WHERE status = 'failed') AS failed, count(*) FILTER (WHERE status = 'delivered') AS delivered
        FROM removed GROUP BY subscription ORDER BY subscription
    LOOP
        UPDATE outbox.progress p SET finished = p.finished + tally.pending, failed = p.failed - tally.failed,
            retained = p.retained - tally.delivered,
            expired = p.expired + CASE WHEN isfinite(undelivered_before) THEN tally.pending + tally.failed ELSE 0 END
        WHERE p.id = tally.subscription;
        IF tally.pending + tally.failed > 0 THEN
            touched := touched || tally.subscription;
        END IF;
    END LOOP;
    RETURN touched;
END $$;

-- Takes a page of the journal rows after `after_seq` that are older than `older_than`. Removes their expired
-- deliveries, and then the expired events that nothing refers to any more. `last_seq` is the last row taken, or NULL if
-- there was none.
CREATE OR REPLACE FUNCTION outbox.prune_journal(
    after_seq bigint, most integer, older_than interval, retain interval, retain_undelivered interval,
    OUT last_seq bigint, OUT touched bigint[]
) LANGUAGE plpgsql SET lock_timeout = '500ms'
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    -- Maps each namespace to the lowest seq that a subscription which is catching up on it has reached. Later events
    -- must be kept for that subscription. The key '*' stands for every namespace. It is also used for a timeline in
    -- which no namespaces can be found, because a newer release may have written it, and it may want any of them.
    unread  jsonb := (
        SELECT jsonb_object_agg(source, place) FROM (
            SELECT coalesce(source #>> '{}', '*') AS source, min(behind) AS place
            FROM outbox.routes LEFT JOIN jsonb_path_query(timeline, '$[*].selection.namespaces[*]') AS source ON true
            WHERE behind IS NOT NULL AND kind <> 'CustomerEndpoint' GROUP BY 1
        ) places
    );
    seqs    bigint[];
    numbers bigint[];
BEGIN
    SELECT array_agg(seq), array_agg(event), max(seq) INTO seqs, numbers, last_seq
    FROM (SELECT * FROM outbox.journal WHERE seq > after_seq ORDER BY seq LIMIT most) page
    WHERE routed_at < now() - older_than;
    touched := outbox.remove_deliveries(numbers, now() - retain, now() - retain_undelivered);

    WITH expired AS (
        DELETE FROM outbox.journal j
        WHERE j.seq = ANY (seqs) AND j.routed_at < now() - retain
            AND j.seq <= least((unread -> j.namespace)::bigint, (unread -> '*')::bigint, j.seq)
            AND (SELECT 1 FROM outbox.finished_of(j.event) LIMIT 1) IS NULL
            AND (SELECT 1 FROM outbox.pending_of(j.event) LIMIT 1) IS NULL
        RETURNING j.event
    )
    DELETE FROM outbox.events WHERE number = ANY (ARRAY(SELECT event FROM expired));
END $$;

-- Returns for how long the journal row after `after_seq` has been older than `older_than`, or NULL if it is not.
CREATE OR REPLACE FUNCTION outbox.next_overdue_ms(after_seq bigint, older_than interval) RETURNS bigint LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    overdue interval := now() - older_than - (SELECT routed_at FROM outbox.journal WHERE seq > after_seq ORDER BY seq LIMIT 1);
BEGIN
    RETURN CASE WHEN overdue > '0' THEN date_part('epoch', overdue) * 1000 END;
END $$;

-- Removes up to `most` of the successful deliveries of the oldest events. Among the rows of the history, it looks only after
-- `after_event`, and `last_event` says where to go on from. A bundle is cut only if not even it fits into `most`.
CREATE OR REPLACE FUNCTION outbox.prune_delivered(after_event bigint, most integer, OUT last_event bigint, OUT removed integer)
LANGUAGE plpgsql SET lock_timeout = '500ms'
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    tally record;
BEGIN
    last_event := after_event;
    removed := 0;
    FOR tally IN
        WITH oldest AS (
            SELECT *, sum(count) OVER (ORDER BY event ROWS UNBOUNDED PRECEDING) AS running FROM (
                (
                    SELECT event, 1 AS count, subscription, NULL::bigint AS bundle, ctid AS place FROM outbox.history
                    WHERE event > after_event AND NOT failed ORDER BY event LIMIT most
                ) UNION ALL (
                    SELECT lower(event_range), count, subscription, last_id, NULL FROM outbox.history_bundles
                    ORDER BY lower(event_range) LIMIT most
                )
            ) candidates
        ), from_rows AS (
            DELETE FROM outbox.history WHERE ctid = ANY (ARRAY(SELECT place FROM oldest WHERE bundle IS NULL AND running <= most))
            RETURNING subscription, id, event
        ), gone AS (
            SELECT * FROM from_rows
            UNION ALL
            SELECT o.subscription, outbox.remove_from_history_bundle(o.subscription, o.bundle, CASE WHEN o.count > most THEN (
                SELECT ids[:most] FROM outbox.history_bundles WHERE subscription = o.subscription AND last_id = o.bundle
            ) END), NULL
            FROM oldest o WHERE o.bundle IS NOT NULL AND (o.running <= most OR o.running = o.count)
        ), attempts AS (
            DELETE FROM outbox.setbacks WHERE delivery = ANY (ARRAY(SELECT id FROM gone))
        )
        SELECT subscription, count(*), max(event) AS event FROM gone GROUP BY subscription ORDER BY subscription
    LOOP
        UPDATE outbox.progress SET retained = retained - tally.count WHERE id = tally.subscription;
        -- The last event may have rows that did not fit.
        last_event := greatest(last_event, tally.event - 1);
        removed := removed + tally.count;
    END LOOP;
END $$;

-- Removes some rows of a subscription that is gone. Returns whether there may be more to do.
CREATE OR REPLACE FUNCTION outbox.prune_discarded(most integer) RETURNS boolean LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    gone bigint := (SELECT min(subscription) FROM outbox.discarded);
    ids  bigint[];
BEGIN
    IF gone IS NULL THEN
        RETURN false;
    END IF;
    WITH pending AS (
        DELETE FROM outbox.queue WHERE ctid = ANY (ARRAY(SELECT ctid FROM outbox.queue WHERE subscription = gone LIMIT most))
        RETURNING id
    ), finished AS (
        DELETE FROM outbox.history WHERE ctid = ANY (ARRAY(SELECT ctid FROM outbox.history WHERE subscription = gone LIMIT most))
        RETURNING id
    )
    SELECT ARRAY(
        SELECT id FROM pending UNION ALL SELECT id FROM finished
        UNION ALL SELECT outbox.remove_from_history_bundle(gone, last_id, NULL)
        FROM (SELECT last_id FROM outbox.history_bundles WHERE subscription = gone LIMIT most / 10) bundles
    ) INTO ids;
    DELETE FROM outbox.setbacks WHERE delivery = ANY (ids);
    DELETE FROM outbox.queue_bundles WHERE ctid = ANY (ARRAY(SELECT ctid FROM outbox.queue_bundles WHERE subscription = gone LIMIT most));
    IF NOT FOUND AND cardinality(ids) = 0 THEN
        DELETE FROM outbox.dampers WHERE subscription = gone;
        DELETE FROM outbox.discarded WHERE subscription = gone;
    END IF;
    RETURN true;
END $$;

-- Removes the deliveries of some events from some bundles of the history, each named by its subscription and its last id. That is
-- the slow part of `erase`, and needs no routing lock, so a caller does it first.
CREATE OR REPLACE FUNCTION outbox.erase_from_history_bundles(erased bigint[], subscriptions bigint[], bundles bigint[]) RETURNS void
LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    numbers int8multirange := outbox.as_ranges(erased);
    removed bigint[];
BEGIN
    PERFORM FROM outbox.progress WHERE id = ANY (subscriptions) ORDER BY id FOR NO KEY UPDATE;
    FOR place IN 1 .. coalesce(cardinality(bundles), 0) LOOP
        removed := ARRAY(SELECT outbox.remove_from_history_bundle(subscriptions[place], bundles[place], ARRAY(
            SELECT id FROM outbox.history_bundles, unnest(ids, events) AS d (id, event)
            WHERE subscription = subscriptions[place] AND last_id = bundles[place] AND numbers @> event
        )));
        DELETE FROM outbox.setbacks WHERE delivery = ANY (removed);
        UPDATE outbox.progress SET retained = retained - cardinality(removed) WHERE id = subscriptions[place];
    END LOOP;
END $$;

-- Removes events with all their deliveries, including those to subscriptions in other namespaces. The events are those of
-- the journal rows `seqs`, and those of `unrouted` that are still in the inbox. The caller must hold outbox.turn.
CREATE OR REPLACE FUNCTION outbox.erase(seqs bigint[], unrouted bigint[], OUT erased bigint[], OUT touched bigint[])
LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    WITH from_journal AS (
        DELETE FROM outbox.journal WHERE seq = ANY (seqs) RETURNING event
    ), from_inbox AS (
        DELETE FROM outbox.inbox WHERE event = ANY (unrouted) RETURNING event
    )
    SELECT ARRAY(SELECT event FROM from_journal UNION ALL SELECT event FROM from_inbox) INTO erased;
    touched := outbox.remove_deliveries(erased, 'infinity', 'infinity');
    PERFORM outbox.erase_from_history_bundles(erased, array_agg(subscription), array_agg(last_id)) FROM outbox.history_bundles_of(erased);
    DELETE FROM outbox.events WHERE number = ANY (erased);
END $$;
