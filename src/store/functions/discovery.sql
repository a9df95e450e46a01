-- Waiting for new work, and finding new events.

-- Returns as soon as the inbox has an event in one of the ranges, or there is a change after `seen_change` or a journal entry after
-- `seen_seq`, and otherwise after `longest`. A NULL `seen_seq` leaves the journal out.
--
-- Looking from here costs a quarter of what a query from the dispatcher does, so it can look more often. It looks every
-- millisecond after work, and less often as the time without work grows from `quiet`. The tables are searched only when some
-- transaction has ended, which is when the snapshot changes.
CREATE OR REPLACE FUNCTION outbox.await_work(
    lows bigint[], highs bigint[], seen_change bigint, seen_seq bigint, quiet interval, longest interval
) RETURNS void LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    deadline timestamptz := clock_timestamp() + longest;
    pause    double precision := least(0.008, 0.0005 + date_part('epoch', quiet) / 100);
    searched text;
    slept    text;
BEGIN
    WHILE clock_timestamp() < deadline LOOP
        IF searched IS DISTINCT FROM pg_current_snapshot()::text THEN
            searched := pg_current_snapshot();
            EXIT WHEN EXISTS (
                SELECT FROM generate_subscripts(lows, 1) AS i,
                    LATERAL (SELECT FROM outbox.inbox WHERE event BETWEEN lows[i] AND highs[i] LIMIT 1) found
            ) OR EXISTS (SELECT FROM outbox.changes WHERE seq > seen_change) OR EXISTS (SELECT FROM outbox.journal WHERE seq > seen_seq);
        END IF;
        -- An assignment is cheaper than PERFORM, which would run a query.
        slept := pg_sleep(pause);
    END LOOP;
END $$;

-- Returns the lowest inbox rows within the given ranges of numbers. It also returns what the router needs to decide
-- when no more events can appear in a range. The transactions that were running are those in `running` and any from
-- `unseen_xid` up. `next_xid` is above the id of every transaction that has drawn a lower number than the rows found, or 0 if
-- no such number is missing. `last_change` is included to save an idle dispatcher a second poll.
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
    -- Events that follow the start of the last range without a hole need no transaction id to be spent.
    next_xid := CASE
        WHEN events[1] <> lows[cardinality(lows)] OR events[cardinality(events)] - events[1] >= cardinality(events)
        THEN pg_current_xact_id()::text::bigint ELSE 0
    END;
END $$;
