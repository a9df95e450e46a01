-- What a captured table's triggers run.

CREATE OR REPLACE FUNCTION outbox.capture_digest(settings text) RETURNS bytea LANGUAGE sql STABLE
RETURN sha256(convert_to(settings, getdatabaseencoding()));

-- Whether a capture is registered although the transaction cannot see its row, because it was committed after a
-- REPEATABLE READ transaction began. A unique index knows of such a row. Whatever this inserts is rolled back.
CREATE OR REPLACE FUNCTION outbox.is_registered_since_snapshot(relation regclass, namespace text, digest bytea) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    hint text;
BEGIN
    INSERT INTO outbox.captured_tables VALUES (relation, namespace, digest, '{}') ON CONFLICT DO NOTHING;
    RAISE no_data_found;
EXCEPTION
    WHEN no_data_found THEN RETURN false;
    WHEN serialization_failure THEN
        -- A conflict between SERIALIZABLE transactions has the same code but proves nothing. Only that error has a hint.
        GET STACKED DIAGNOSTICS hint = PG_EXCEPTION_HINT;
        IF hint <> '' THEN
            RAISE;
        END IF;
        RETURN true;
END $$;

-- Returns the captured table that allows a trigger with these arguments: the one that it fired for, or one that this is
-- a partition of. Returns NULL if there is none, or if its grant has been revoked.
CREATE OR REPLACE FUNCTION outbox.captured_relation(fired_for regclass, namespace text, settings text) RETURNS regclass
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    digest     bytea := outbox.capture_digest(settings);
    candidates regclass[] := ARRAY(SELECT fired_for UNION ALL SELECT relid FROM pg_partition_ancestors(fired_for) WHERE relid <> fired_for);
    relation   regclass;
    is_granted boolean;
BEGIN
    FOREACH relation IN ARRAY candidates LOOP
        SELECT c.publisher IS NULL OR EXISTS (SELECT FROM outbox.publishers p WHERE (p.namespace, p.role) = (namespace, c.publisher))
        INTO is_granted FROM outbox.captured_tables c WHERE (c.relation, c.namespace, c.digest) = (relation, namespace, digest);
        IF FOUND THEN
            RETURN CASE WHEN is_granted THEN relation END;
        END IF;
    END LOOP;
    -- This comes last because it writes, which can make SERIALIZABLE transactions conflict.
    IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        FOREACH relation IN ARRAY candidates LOOP
            IF outbox.is_registered_since_snapshot(relation, namespace, digest) THEN
                RETURN relation;
            END IF;
        END LOOP;
    END IF;
    RETURN NULL;
END $$;

-- Publishes the changes of one statement or of one row. Its arguments are the namespace and the capture's settings. It is
-- the only function that everyone may execute, since creating a partition needs that right.
--
-- The settings make a value's text independent of the writer's session. `outbox.capture()` has the same ones.
CREATE OR REPLACE FUNCTION outbox.publish_changes() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, outbox, pg_temp SET jit = off SET TimeZone = 'UTC' SET DateStyle = 'ISO'
SET IntervalStyle = 'iso_8601' SET bytea_output = 'hex' SET extra_float_digits = 1 AS $$
DECLARE
    relation regclass := outbox.captured_relation(TG_RELID, TG_ARGV[0], TG_ARGV[1]);
    random   text := gen_random_uuid();
BEGIN
    IF relation IS NULL THEN
        RAISE WARNING 'outbox: this change to % is not published, because its capture for the namespace % is no longer allowed',
            TG_RELID::regclass, to_json(TG_ARGV[0])
            USING HINT = 'Call outbox.capture() again, or outbox.uncapture(). An owner who may no longer publish can drop the '
                'triggers whose names begin with 0_outbox_.';
        RETURN NULL;
    END IF;
    -- The ids are version 7 UUIDs that count up from a random one, so that all of them go to the same place in the index.
    EXECUTE format($sql$
        WITH stored AS (
            INSERT INTO outbox.events (namespace, id, source, type, subject, extensions, data)
            SELECT $3, $4 || lpad(to_hex($5 + place), 12, '0'), source, type, subject, extensions, convert_to(data, 'UTF8') FROM (%s) e
            RETURNING number
        )
        INSERT INTO outbox.inbox SELECT number, $3 FROM stored$sql$,
        outbox.capture_query(relation, TG_ARGV[1]::jsonb, TG_OP,
            CASE TG_LEVEL WHEN 'ROW' THEN '(SELECT ($1).*)' ELSE 'old_rows' END,
            CASE TG_LEVEL WHEN 'ROW' THEN '(SELECT ($2).*)' ELSE 'new_rows' END))
    USING OLD, NEW, TG_ARGV[0],
        left(concat('0', to_hex((date_part('epoch', clock_timestamp()) * 1000)::bigint), '7', right(random, -15))::uuid::text, 24),
        ('x' || right(random, 12))::bit(47)::bigint;
    RETURN NULL;
END $$;

GRANT EXECUTE ON FUNCTION outbox.publish_changes() TO PUBLIC;
