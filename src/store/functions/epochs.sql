-- An epoch is a stretch of time in which the database cannot have lost a commit. A restart, a failover, a restore or a
-- copy ends it. Every transaction of ours names the epoch that its ids came from, and is refused in any other.

-- Returns the current epoch, or NULL if none has begun on this server.
CREATE OR REPLACE FUNCTION outbox.current_epoch() RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF pg_is_in_recovery() OR current_setting('default_transaction_read_only')::boolean THEN
        RAISE read_only_sql_transaction USING MESSAGE = 'the server is read-only';
    END IF;
    -- Comparing xmin with `written_by` detects a restore from a dump, which gives the row the xmin of the restore.
    RETURN (
        SELECT e.epoch FROM outbox.epoch e
        WHERE e.server_started = pg_postmaster_start_time() AND e.xmin = e.written_by::xid
            AND e.database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database())
    );
END $$;

CREATE OR REPLACE FUNCTION outbox.check_epoch(expected bigint) RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF outbox.current_epoch() IS DISTINCT FROM expected THEN
        RAISE SQLSTATE 'OB001' USING MESSAGE = 'outbox: the database has been restarted, failed over or restored';
    END IF;
END $$;

-- Returns each sequence with the last value that it gave out, and the highest value in use. The latter is 0 where no
-- index can find it.
CREATE OR REPLACE FUNCTION outbox.sequences() RETURNS TABLE (sequence regclass, last_given bigint, highest_used bigint)
LANGUAGE plpgsql STABLE SET enable_seqscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY SELECT s.name, coalesce(pg_sequence_last_value(s.name), 0), coalesce(s.used, 0) FROM (VALUES
        ('outbox.events_number_seq'::regclass, (SELECT max(number) FROM outbox.events)),
        ('outbox.journal_seq_seq', (SELECT max(seq) FROM outbox.journal)),
        ('outbox.queue_id_seq', NULL),
        ('outbox.routes_id_seq', (SELECT max(id) FROM outbox.routes)),
        ('outbox.changes_seq_seq', (SELECT max(seq) FROM outbox.changes)),
        ('outbox.event_types_id_seq', (SELECT max(id) FROM outbox.event_types))
    ) AS s (name, used);
END $$;

-- Writes the row of a new epoch, and returns its number. That is the current time in microseconds since 2026, raised if
-- necessary to be higher than `above` and than the epoch that it replaces.
CREATE OR REPLACE FUNCTION outbox.write_epoch(above bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    clock bigint := extract(epoch FROM clock_timestamp() - '2026-01-01Z'::timestamptz) * 1000000;
    begun bigint := greatest(clock, above + 1, (SELECT epoch + 1 FROM outbox.epoch));
BEGIN
    DELETE FROM outbox.epoch;
    INSERT INTO outbox.epoch (epoch, server_started, database, written_by)
    SELECT begun, pg_postmaster_start_time(), oid, pg_current_xact_id()
    FROM pg_catalog.pg_database WHERE datname = current_database();
    RETURN begun;
END $$;

-- Gives new numbers to the events that were published while their sequence was behind. Such an event can have a number
-- from before a filter was edited, and would then be routed by the older filter. Every edit writes a row to `changes`,
-- so these events are recognised by being newer than the last change.
CREATE OR REPLACE FUNCTION outbox.renumber_inbox() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    changed_at timestamptz := coalesce((SELECT at FROM outbox.changes ORDER BY seq DESC LIMIT 1), '-infinity');
    last_at_an_edit numeric := (
        SELECT max(last_event::numeric)
        FROM outbox.routes, jsonb_path_query(timeline, '$[*].start.last_event ? (@.type() == "number")') AS last_event
    );
BEGIN
    IF NOT EXISTS (
        SELECT FROM outbox.inbox JOIN outbox.events ON number = event WHERE event <= last_at_an_edit::bigint AND created_at > changed_at
    ) THEN
        RETURN;
    END IF;
    WITH taken AS (
        DELETE FROM outbox.inbox USING outbox.events WHERE number = event AND created_at > changed_at RETURNING event
    ), removed AS (
        DELETE FROM outbox.events USING taken WHERE number = event RETURNING events.*
    ), stored AS (
        INSERT INTO outbox.events (
            xid, created_at, occurred_at, deliver_after, salt, namespace, id, source, type, subject, extensions, content_type, data
        )
        SELECT xid, created_at, occurred_at, deliver_after, salt, namespace, id, source, type, subject, extensions, content_type, data
        FROM removed ORDER BY number RETURNING number, namespace
    )
    INSERT INTO outbox.inbox SELECT * FROM stored;
END $$;

-- Begins an epoch, and moves every sequence up to its number.
--
-- A server that lost commits would otherwise give out ids that its predecessor had already given. That matters because
-- stream readers keep such ids as their position, and some receivers drop a request whose id they have seen. No
-- sequence gives out a million values a second, so a clock in microseconds is above every earlier id. This also repairs
-- sequences that logical replication left at 1.
CREATE OR REPLACE FUNCTION outbox.begin_epoch(above bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    begun bigint;
BEGIN
    -- A restore adds each table's primary key after its rows, so a missing key means that rows may still be missing.
    IF EXISTS (
        SELECT FROM unnest('{events, inbox, journal, queue, queue_bundles, history, history_bundles, routes, subscriptions, progress}'::text[]) AS name
        WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_constraint WHERE conrelid = ('outbox.' || name)::regclass AND contype = 'p')
    ) THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'outbox: a table has no primary key; is a restore still running?';
    END IF;
    LOCK outbox.turn IN EXCLUSIVE MODE;
    begun := outbox.write_epoch(above);
    -- The margin of 10000 leaves room for the numbers that publishers draw while this statement runs.
    PERFORM setval(sequence, greatest(begun, highest_used) + 10000) FROM outbox.sequences()
    WHERE greatest(begun, highest_used) > last_given;
    PERFORM outbox.renumber_inbox();
    RETURN begun;
END $$;

-- Returns the current epoch, and begins one if there is none. It also begins one if `known`, the last epoch that the
-- caller saw, is later than the current one. That happens after a failback to a server that was never restarted.
CREATE OR REPLACE FUNCTION outbox.join_epoch(known bigint) RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
    IF (outbox.current_epoch() >= known) IS NOT TRUE THEN
        LOCK outbox.turn IN EXCLUSIVE MODE;
        IF (outbox.current_epoch() >= known) IS NOT TRUE THEN
            RETURN outbox.begin_epoch(known);
        END IF;
    END IF;
    RETURN outbox.current_epoch();
END $$;

-- For an admin to call after a move by logical replication, before applications publish.
CREATE OR REPLACE FUNCTION outbox.advance_sequences() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM outbox.begin_epoch(0);
END $$;
