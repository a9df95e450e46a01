-- What a table's owner calls: `outbox.capture()` and `outbox.uncapture()`, and the view `outbox.captures`.
--
-- The two run with the caller's rights, since only the owner can drop a trigger, and outboxd may not read the table. They
-- call SECURITY DEFINER functions to check the caller and to write `captured_tables`.

-- Whether one trigger for each statement would miss changes or misorder them, so that it takes one for each row. A write
-- through a parent or straight to a partition skips the other's statement triggers. And if the table's own AFTER trigger
-- writes to the table, that statement ends before the one that caused it. And if one foreign key updates a row that another
-- then deletes, the trigger for the deletions may fire first.
CREATE OR REPLACE FUNCTION outbox.needs_row_triggers(relation regclass) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_catalog.pg_class WHERE oid = relation AND relkind = 'p')
    OR EXISTS (SELECT FROM pg_catalog.pg_inherits WHERE relation IN (inhrelid, inhparent))
    -- In tgtype, 2 stands for BEFORE, and 4, 8 and 16 for INSERT, DELETE and UPDATE.
    OR EXISTS (
        SELECT FROM pg_catalog.pg_trigger WHERE tgrelid = relation AND NOT tgisinternal AND tgtype & 2 = 0 AND tgtype & 28 <> 0
            AND tgfoid <> 'outbox.publish_changes'::regproc
    )
    -- In confdeltype, c stands for CASCADE, n for SET NULL and d for SET DEFAULT.
    OR EXISTS (
        SELECT FROM pg_catalog.pg_constraint WHERE conrelid = relation HAVING bool_or(confdeltype = 'c') AND bool_or(confdeltype IN ('n', 'd'))
    );

-- Lists the triggers of a table's capture for one namespace. A partition's copies of its parent's triggers are left out.
CREATE OR REPLACE FUNCTION outbox.capture_triggers(namespace text, relation regclass)
RETURNS TABLE (name name, is_enabled boolean, is_for_rows boolean) LANGUAGE sql STABLE AS $$
    SELECT tgname, tgenabled IN ('O', 'A'), tgtype & 1 = 1 FROM pg_catalog.pg_trigger
    WHERE tgrelid = relation AND tgfoid = 'outbox.publish_changes'::regproc AND tgparentid = 0
        AND position(convert_to(namespace, 'UTF8') || decode('00', 'hex') IN tgargs) = 1
$$;

CREATE OR REPLACE FUNCTION outbox.check_table_owner(caller name, relation regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    owner oid := (SELECT relowner FROM pg_class WHERE oid = relation);
BEGIN
    IF owner IS NULL THEN
        PERFORM outbox.refuse('relation must name a table, such as ''public.orders''');
    ELSIF NOT pg_has_role(caller, owner, 'USAGE') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('outbox: the role %I does not own %s; run this as %s', caller, relation, owner::regrole);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION outbox.check_capturable(relation regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    problem text := (
        SELECT CASE
            WHEN relkind NOT IN ('r', 'p') THEN 'is not a table; capture the tables that its rows come from'
            WHEN relpersistence = 't' THEN 'is temporary; capture a lasting table'
            WHEN relnamespace = 'outbox'::regnamespace THEN 'is one of outboxd''s own tables'
            WHEN indexrelid IS NULL THEN 'has no primary key, so an event could not say which row changed; add one'
            WHEN NOT indimmediate THEN 'has a DEFERRABLE primary key, so two rows can have one key for a moment; make it NOT DEFERRABLE'
        END
        FROM pg_class LEFT JOIN pg_index ON indrelid = oid AND indisprimary WHERE oid = relation
    );
BEGIN
    IF problem IS NOT NULL THEN
        PERFORM outbox.refuse(format('%s %s', relation, problem));
    END IF;
END $$;

-- Checks the names that were given for the parameter `what`, and returns them without repeats.
CREATE OR REPLACE FUNCTION outbox.checked_columns(relation regclass, what text, names text[]) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    given     text;
    generated "char";
BEGIN
    IF coalesce(cardinality(names), 0) = 0 THEN
        PERFORM outbox.refuse(format('%s must list at least one column, such as ARRAY[''id'', ''status'']', what));
    END IF;
    FOREACH given IN ARRAY names LOOP
        SELECT attgenerated INTO generated FROM pg_attribute
        WHERE attrelid = relation AND attname::text = given AND attnum > 0 AND NOT attisdropped;
        IF NOT FOUND THEN
            PERFORM outbox.refuse(format('%s: %s has no column %s. Write each name without quotes, in its own letter case; the columns are %s',
                what, relation, coalesce(to_json(given), 'null'), left(to_json(array_remove(outbox.column_names(relation), NULL))::text, 2000)));
        ELSIF generated = 'v' THEN
            PERFORM outbox.refuse(format('%s: %s is a virtual generated column, which a trigger cannot read; leave it out', what, to_json(given)));
        END IF;
    END LOOP;
    RETURN (SELECT jsonb_agg(name ORDER BY first) FROM (
        SELECT name, min(place) AS first FROM unnest(names) WITH ORDINALITY AS listed (name, place) GROUP BY name
    ) once);
END $$;

CREATE OR REPLACE FUNCTION outbox.unregister_capture(namespace text, relation regclass) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    PERFORM outbox.check_namespace(namespace), outbox.check_table_owner(coalesce(nullif(current_setting('role'), 'none'), session_user), relation);
    DELETE FROM outbox.captured_tables c WHERE (c.relation, c.namespace) = (relation, namespace);
    RETURN FOUND;
END $$;

-- Checks a capture and allows it. Returns its settings, which the triggers must have as their second argument.
CREATE OR REPLACE FUNCTION outbox.register_capture(
    namespace text, relation regclass, columns text[], operations text[], watch text[], customer_column text
) RETURNS jsonb LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    caller   name := coalesce(nullif(current_setting('role'), 'none'), session_user);
    known    text[] := '{insert, update, delete, truncate}';
    settings jsonb;
BEGIN
    PERFORM outbox.check_publisher(caller, namespace);
    PERFORM outbox.unregister_capture(namespace, relation);
    PERFORM outbox.check_capturable(relation);
    operations := ARRAY(SELECT lower(btrim(operation) COLLATE "C") FROM unnest(coalesce(operations, known)) AS operation);
    IF operations = '{}' OR NOT operations <@ known THEN
        PERFORM outbox.refuse('operations must list some of ''insert'', ''update'', ''delete'' and ''truncate''');
    END IF;
    settings := jsonb_build_object('columns', outbox.checked_columns(relation, 'columns', columns)) || jsonb_build_object(
        'watch', outbox.checked_columns(relation, 'watch', coalesce(watch, columns)),
        'customer_column', CASE WHEN customer_column IS NOT NULL THEN outbox.checked_columns(relation, 'customer_column', ARRAY[customer_column]) -> 0 END,
        'operations', ARRAY(SELECT operation FROM unnest(known) AS operation WHERE operation = ANY (operations)),
        -- These stand in for the primary key while a migration has dropped it.
        'key', ARRAY(SELECT (outbox.column_names(relation))[number] FROM unnest(outbox.key_numbers(relation)) AS number));
    -- The grant is remembered rather than the caller, who may be a short-lived member of the role that has it.
    INSERT INTO outbox.captured_tables VALUES (relation, namespace, outbox.capture_digest(settings::text), settings, (
        SELECT p.role FROM outbox.publishers p
        WHERE p.namespace = namespace AND pg_has_role(caller, to_regrole(quote_ident(p.role)), 'USAGE')
            AND NOT pg_has_role(caller, current_user, 'USAGE')
        ORDER BY p.role <> caller, p.role LIMIT 1
    ));
    RETURN settings;
END $$;

CREATE OR REPLACE FUNCTION outbox.uncapture(namespace text, relation regclass) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    was_captured boolean := outbox.unregister_capture(namespace, relation);
    trigger_name name;
BEGIN
    FOREACH trigger_name IN ARRAY ARRAY(SELECT name FROM outbox.capture_triggers(namespace, relation)) LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', trigger_name, relation);
        was_captured := true;
    END LOOP;
    RETURN was_captured;
END $$;

-- Returns how many rows it published. The settings are those of `outbox.publish_changes()`, and `row_security = off` makes
-- a backfill fail rather than leave out the rows that a policy hides.
CREATE OR REPLACE FUNCTION outbox.capture(
    namespace text, relation regclass, columns text[], operations text[] DEFAULT NULL, watch text[] DEFAULT NULL,
    customer_column text DEFAULT NULL, backfill boolean DEFAULT false
) RETURNS bigint LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off SET TimeZone = 'UTC' SET DateStyle = 'ISO'
SET IntervalStyle = 'iso_8601' SET bytea_output = 'hex' SET extra_float_digits = 1 AS $$
DECLARE
    settings  jsonb;
    operation text;
    published bigint := 0;
BEGIN
    IF backfill AND current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'outbox: a backfill would miss the rows committed since this transaction began; run it at READ COMMITTED';
    END IF;
    -- This first call refuses what is wrong before any lock is taken. The lock then makes concurrent calls take turns.
    PERFORM outbox.unregister_capture(namespace, relation), outbox.check_capturable(relation);
    EXECUTE format('LOCK %s IN SHARE ROW EXCLUSIVE MODE', relation);
    PERFORM outbox.uncapture(namespace, relation);
    settings := outbox.register_capture(namespace, relation, columns, operations, watch, customer_column);

    FOR operation IN SELECT jsonb_array_elements_text(settings -> 'operations') LOOP
        -- Triggers fire in the order of their names, and ours must come before any that writes to the table again. The
        -- random part lets a captured table become a partition of another.
        EXECUTE format('CREATE TRIGGER %I AFTER %s ON %s %s EXECUTE FUNCTION outbox.publish_changes(%L, %L)',
            format('0_outbox_%s_%s', operation, left(gen_random_uuid()::text, 8)), operation, relation,
            CASE
                WHEN operation = 'truncate' THEN ''
                WHEN outbox.needs_row_triggers(relation) THEN 'FOR EACH ROW'
                WHEN operation = 'insert' THEN 'REFERENCING NEW TABLE AS new_rows'
                WHEN operation = 'delete' THEN 'REFERENCING OLD TABLE AS old_rows'
                ELSE 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows'
            END, namespace, settings);
    END LOOP;

    IF backfill THEN
        EXECUTE format('SELECT count(outbox.publish($1, type, data, subject, source, extensions => extensions)) FROM (%s) e',
            outbox.capture_query(relation, settings, 'INSERT', NULL,
                (SELECT CASE relkind WHEN 'p' THEN '' ELSE 'ONLY ' END FROM pg_class WHERE oid = relation) || relation))
        INTO published USING namespace;
    END IF;
    RETURN published;
END $$;

-- A role sees the captures of the tables that it owns, and the schema's owner sees all.
CREATE OR REPLACE VIEW outbox.captures AS
SELECT c.namespace, c.relation, s.columns, s.operations, s.watch, s.customer_column, CASE
    WHEN c.publisher IS NOT NULL AND NOT EXISTS (SELECT FROM outbox.publishers p WHERE (p.namespace, p.role) = (c.namespace, c.publisher))
        THEN format('nothing is published, because the role %I may no longer publish to the namespace; grant it again', c.publisher)
    WHEN triggers.enabled < cardinality(s.operations)
        THEN 'changes are missed, because a trigger is dropped or disabled; call outbox.capture() again'
    WHEN NOT triggers.are_for_rows AND s.operations <> '{truncate}' AND outbox.needs_row_triggers(c.relation)
        THEN 'changes may be missed or out of order, because the table has got a parent, a child, a foreign key or an AFTER trigger; call outbox.capture() again'
    WHEN children.names IS NOT NULL
        THEN format('changes to the rows of these child tables are missed: %s; capture them too', children.names)
    WHEN outbox.key_numbers(c.relation) IS NULL THEN 'the table no longer has a primary key; add one'
    WHEN gone.names IS NOT NULL
        THEN format('these columns are dropped or renamed, and so left out: %s; call outbox.capture() again', gone.names)
END AS problem
FROM outbox.captured_tables c JOIN pg_catalog.pg_class t ON t.oid = c.relation,
    jsonb_to_record(c.settings) AS s (columns text[], operations text[], watch text[], customer_column text),
    LATERAL (
        SELECT count(*) FILTER (WHERE is_enabled) AS enabled, bool_or(is_for_rows) AS are_for_rows
        FROM outbox.capture_triggers(c.namespace, c.relation)
    ) triggers,
    LATERAL (
        SELECT string_agg(DISTINCT name, ', ') AS names FROM unnest(s.columns || s.watch || s.customer_column) AS name
        WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE attrelid = c.relation AND attname::text = name)
    ) gone,
    LATERAL (
        SELECT string_agg(inhrelid::regclass::text, ', ') AS names FROM pg_catalog.pg_inherits
        WHERE inhparent = c.relation AND t.relkind = 'r'
            AND NOT EXISTS (SELECT FROM outbox.captured_tables child WHERE (child.relation, child.namespace) = (inhrelid, c.namespace))
    ) children
WHERE pg_has_role(t.relowner, 'USAGE') OR has_table_privilege('outbox.captured_tables', 'SELECT');

-- A role that was made a publisher before these functions existed gets them too.
SELECT outbox.grant_publishing(rolname::text) FROM pg_catalog.pg_roles
WHERE rolname::text IN (SELECT role FROM outbox.publishers)
    AND has_function_privilege(oid, 'outbox.publish(text, text, text, text, text, text, jsonb, timestamptz, timestamptz)', 'EXECUTE');
