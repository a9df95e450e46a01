-- Builds the query that turns a captured table's changed rows into events.
--
-- The query is built for each write, from the columns that the table has then, so no ALTER TABLE can break it. It runs
-- with outboxd's rights, and so must never call anything that the table's owner can write: a cast, an operator or a
-- domain's check.

-- Returns a table's column names by their numbers, with NULL for a dropped one. A query of pg_attribute would show a
-- REPEATABLE READ transaction the columns as they were when it began.
CREATE OR REPLACE FUNCTION outbox.column_names(relation regclass) RETURNS text[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    names text[] := '{}';
    name  text;
BEGIN
    LOOP
        name := (pg_identify_object_as_address('pg_class'::regclass, relation, cardinality(names) + 1)).object_names[3];
        EXIT WHEN name IS NULL;
        names := names || nullif(name, format('........pg.dropped.%s........', cardinality(names) + 1));
    END LOOP;
    RETURN names;
END $$;

-- Returns the numbers of the primary key's columns, or NULL if the table has no primary key.
CREATE OR REPLACE FUNCTION outbox.key_numbers(relation regclass) RETURNS smallint[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT (indkey::smallint[])[:indnkeyatts - 1] FROM pg_catalog.pg_index WHERE indrelid = relation AND indisprimary);
END $$;

-- Returns a value of a type that is not built in as a JSON string, or as an array of them. `to_json` would call the
-- type's cast to json if it had one, while `concat` calls only its output function, which only a superuser can write.
CREATE OR REPLACE FUNCTION outbox.output_as_json(value anyelement) RETURNS json LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    IF pg_typeof(coalesce(value, NULL))::text LIKE '%[]' THEN
        RETURN to_json(concat(value)::text[]);
    END IF;
    RETURN to_json(concat(value));
END $$;

-- Returns the text, or NULL if it cannot be converted to UTF-8.
CREATE OR REPLACE FUNCTION outbox.if_unicode(value text) RETURNS text LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN CASE WHEN outbox.is_unicode(value) THEN value END;
END $$;

-- Returns the SQL for a JSON object of these columns of the row `r`. That is NULL if they are stored in more than 1 MiB,
-- because a value of several hundred megabytes cannot be written as JSON at all.
CREATE OR REPLACE FUNCTION outbox.object_sql(columns text[]) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    name    text;
    size    text := '0::bigint';
    members text := '';
BEGIN
    FOREACH name IN ARRAY columns LOOP
        size := size || format(' + coalesce(pg_column_size(r.%I), 0)', name);
        -- Built-in types have ids under 16384. `coalesce` turns a domain into its base type.
        members := members || format(
            '%2$L, CASE WHEN pg_typeof(coalesce(r.%1$I, NULL))::oid < 16384 THEN to_json(r.%1$I) ELSE outbox.output_as_json(r.%1$I) END::text, ',
            name, CASE WHEN members = '' THEN '' ELSE ',' END || to_json(name) || ':');
    END LOOP;
    RETURN format($sql$CASE WHEN %s <= 1048576 THEN %s(array_to_string(ARRAY['{', %s'}'], '', 'null')) END COLLATE "C"$sql$,
        size, CASE WHEN getdatabaseencoding() <> 'UTF8' THEN 'outbox.if_unicode' END, members);
END $$;

-- Returns the names that are among `present`, in their order.
CREATE OR REPLACE FUNCTION outbox.present_names(names jsonb, present text[]) RETURNS text[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    kept text[] := '{}';
BEGIN
    FOR place IN 0..jsonb_array_length(names) - 1 LOOP
        IF names ->> place = ANY (present) THEN
            kept := kept || (names ->> place);
        END IF;
    END LOOP;
    RETURN kept;
END $$;

-- Returns a query for the events of an INSERT, UPDATE, DELETE or TRUNCATE, in order. `old_rows` and `new_rows` are items
-- for a FROM clause. The query's columns are `place`, which differs for each event, `type`, `source`, `subject`,
-- `extensions` and `data`.
CREATE OR REPLACE FUNCTION outbox.capture_query(relation regclass, settings jsonb, operation text, old_rows text, new_rows text)
RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    is_utf8  boolean := getdatabaseencoding() = 'UTF8';
    -- Other encodings have letters at the codes 128 to 159.
    controls text := E'[\\x01-\\x1f\\x7f' || CASE WHEN is_utf8 THEN E'-\\x9f]' ELSE ']' END;
    path     text[] := (pg_identify_object_as_address('pg_class'::regclass, relation, 0)).object_names;
    names    text[] := outbox.column_names(relation);
    columns  text[] := outbox.present_names(settings -> 'columns', names);
    watch    text[] := outbox.present_names(settings -> 'watch', names);
    key      text[] := '{}';
    subject  text := quote_literal(path[2]);
    customer text := 'NULL::text';
    compared text := '';
    changed  text := '';
    watched  text := 'false';
    name     text;
    differs  text;
    number   integer;
    row_sql  text;
    changes  text;
BEGIN
    FOREACH number IN ARRAY coalesce(outbox.key_numbers(relation), '{}') LOOP
        key := array_remove(key || names[number], NULL);
    END LOOP;
    IF key = '{}' THEN
        key := outbox.present_names(settings -> 'key', names);
    END IF;
    FOREACH name IN ARRAY key LOOP
        subject := subject || format(', r.%I', name);
    END LOOP;
    subject := format($sql$regexp_replace(left(concat_ws('/', %s), 500) COLLATE "C", %L, '?', 'g')$sql$, subject, controls);
    IF settings ->> 'customer_column' = ANY (names) THEN
        -- A name that is too long is left out, because a shortened one could be another customer's.
        customer := format('CASE WHEN octet_length(concat(r.%1$I)) BETWEEN 1 AND 256 THEN concat(r.%1$I) END', settings ->> 'customer_column');
    END IF;
    IF NOT is_utf8 THEN
        subject := format('left(outbox.as_unicode(%s), 500)', subject);
        customer := format('outbox.if_unicode(%s)', customer);
        path := ARRAY[outbox.as_unicode(path[1]), outbox.as_unicode(path[2])];
    END IF;

    IF operation = 'UPDATE' THEN
        FOR number IN 1..cardinality(names) LOOP
            CONTINUE WHEN (names[number] = ANY (columns || watch)) IS NOT TRUE;
            compared := compared || format(', r.%I AS c%s', names[number], number);
            -- This compares the stored bytes, so it works for types that have no equality, such as json.
            differs := format('record_image_ne(ROW(o.c%1$s), ROW(n.c%1$s))', number);
            changed := changed || format(', CASE WHEN %s THEN %L END', differs, to_json(names[number]));
            watched := watched || CASE WHEN names[number] = ANY (watch) THEN ' OR ' || differs ELSE '' END;
        END LOOP;
    END IF;
    row_sql := format('SELECT row_number() OVER () AS place, %s AS subject, %s AS customer, %s AS key, %s AS fields%s FROM ',
        subject, customer, outbox.object_sql(key), outbox.object_sql(columns), compared);

    changes := CASE operation
    WHEN 'INSERT' THEN format($sql$SELECT place, 'created', subject, customer, key, fields, 'null', '' FROM (%s%s r) n$sql$, row_sql, new_rows)
    WHEN 'DELETE' THEN format($sql$SELECT place, 'deleted', subject, customer, key, 'null', fields, '' FROM (%s%s r) o$sql$, row_sql, old_rows)
    WHEN 'TRUNCATE' THEN format($sql$SELECT 1, 'truncated', %L, NULL, 'null', 'null', 'null', ''$sql$,
        regexp_replace(path[2] COLLATE "C", controls, '?', 'g'))
    -- PostgreSQL adds each change to both transition tables at once, so their rows are paired by position. A row whose key
    -- changes is deleted under the old key and created under the new, which keeps the events of each key in order.
    ELSE format($sql$
        SELECT place * 2 + step AS place, operation, c.subject, c.customer, c.key, new, old, changed
        FROM (%1$s%2$s r) o FULL JOIN (%1$s%3$s r) n USING (place), LATERAL (VALUES
            (o.key <> n.key, 0, 'deleted', o.subject, o.customer, o.key, 'null', o.fields, ''),
            (o.key <> n.key, 1, 'created', n.subject, n.customer, n.key, n.fields, 'null', ''),
            ((o.key <> n.key) IS NOT TRUE AND (%4$s), 0, 'updated', n.subject, n.customer, n.key, n.fields, o.fields,
                array_to_string(ARRAY[NULL::text%5$s], ','))
        ) c (applies, step, operation, subject, customer, key, new, old, changed)
        WHERE applies ORDER BY 1$sql$, row_sql, old_rows, new_rows, watched, changed)
    END;

    -- The limit leaves 512 bytes of 1 MiB for the rest of the data. Text in another encoding can grow fourfold in UTF-8.
    RETURN format($sql$
        SELECT place, 'data.' || operation AS type, %1$L::text AS source, subject,
            CASE WHEN customer IS NULL THEN jsonb_build_object('partitionkey', subject)
                ELSE jsonb_build_object('partitionkey', subject, 'customer', customer) END AS extensions,
            CASE WHEN octet_length(key)::bigint + octet_length(new) + octet_length(old) + octet_length(changed) <= %3$s
                THEN concat(%2$L, key, ',"new":', new, ',"old":', old, ',"changed":[', changed, ']}')
                ELSE concat(%2$L, CASE WHEN octet_length(key) <= 65536 THEN key ELSE 'null' END,
                    ',"new":null,"old":null,"changed":[', changed, '],"truncated":true}')
            END AS data
        FROM (%4$s) changes (place, operation, subject, customer, key, new, old, changed)$sql$,
        regexp_replace(format('/tables/%s/%s', path[1], path[2]) COLLATE "C", controls, '?', 'g'),
        format('{"collection":%s,"key":', to_json(path[2])), (1048576 - 512) / CASE WHEN is_utf8 THEN 1 ELSE 4 END, changes);
END $$;
