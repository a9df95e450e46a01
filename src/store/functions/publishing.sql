-- What applications call: `outbox.publish()`, and the checks behind it.

CREATE OR REPLACE FUNCTION outbox.refuse(problem text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    RAISE invalid_parameter_value USING MESSAGE = 'outbox: ' || problem;
END $$;

CREATE OR REPLACE FUNCTION outbox.check_namespace(namespace text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF namespace IS NULL OR length(namespace) > 63 OR namespace COLLATE "C" !~ '^[a-z0-9]([-a-z0-9]*[a-z0-9])?$' THEN
        PERFORM outbox.refuse('namespace must name a Kubernetes namespace: 1 to 63 lower-case letters, digits and "-"');
    END IF;
END $$;

CREATE OR REPLACE FUNCTION outbox.check_attribute(name text, value text, max_bytes integer) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF value = '' THEN
        PERFORM outbox.refuse(format('%s is empty; give it a value', name));
    ELSIF octet_length(value) > max_bytes THEN
        PERFORM outbox.refuse(format('%s is %s bytes; the limit is %s bytes', name, octet_length(value), max_bytes));
    ELSIF value COLLATE "C" !~ '[^ -~]' THEN
        RETURN;
    ELSIF NOT outbox.is_unicode(value) THEN
        PERFORM outbox.refuse(format('%s has bytes that are no text in UTF-8 or in the database''s encoding; send it as UTF-8', name));
    -- Control characters are looked for in the UTF-8 bytes, because other encodings have letters at the codes where
    -- Unicode has control characters.
    ELSIF encode(convert_to(value, 'UTF8'), 'hex') ~ '^(..)*([01].|7f|c2[89].)' THEN
        PERFORM outbox.refuse(format('%s has a control character, such as a newline or a tab; remove it', name));
    END IF;
END $$;

-- Checks the extensions, and returns them without the null ones, which CloudEvents counts as unset.
CREATE OR REPLACE FUNCTION outbox.checked_extensions(extensions jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    name  text;
    value jsonb;
BEGIN
    IF extensions = 'null' THEN
        RETURN NULL;
    ELSIF jsonb_typeof(extensions) <> 'object' THEN
        PERFORM outbox.refuse('extensions must be a JSON object, such as {"partitionkey": "7"}');
    ELSIF octet_length(extensions::text) > 4096 THEN
        PERFORM outbox.refuse(format('extensions is %s bytes; the limit is 4096 bytes', octet_length(extensions::text)));
    ELSIF getdatabaseencoding() <> 'UTF8' AND NOT outbox.is_unicode(extensions::text) THEN
        PERFORM outbox.refuse('extensions has bytes that are no text in UTF-8 or in the database''s encoding; send it as UTF-8');
    END IF;
    FOR name, value IN SELECT * FROM jsonb_each(extensions) LOOP
        IF name COLLATE "C" !~ '^[a-z0-9]+$' OR length(name) > 64 THEN
            PERFORM outbox.refuse(format('the extension name %s must be 1 to 64 lower-case letters and digits', to_json(name)));
        ELSIF name IN ('specversion', 'id', 'source', 'type', 'subject', 'time', 'data', 'datacontenttype', 'outboxnamespace') THEN
            PERFORM outbox.refuse(format('the extension name "%s" is reserved; choose another', name));
        ELSIF name IN ('partitionkey', 'traceparent', 'dataschema') AND value <> 'null'
            AND (jsonb_typeof(value) <> 'string' OR value = '""') THEN
            PERFORM outbox.refuse(format('the extension "%s" must be a string that is not empty', name));
        ELSIF (CASE jsonb_typeof(value)
            WHEN 'number' THEN value::text !~ '^-?[0-9]+$' OR value::numeric NOT BETWEEN -2147483648 AND 2147483647
            ELSE jsonb_typeof(value) IN ('object', 'array')
        END) THEN
            PERFORM outbox.refuse(format('the extension "%s" must be a string, a boolean or a 32-bit integer', name));
        END IF;
    END LOOP;
    RETURN nullif(jsonb_strip_nulls(extensions), '{}');
END $$;

-- Raises an error unless the caller has the rights of the schema's owner, or of a role that was granted the namespace.
CREATE OR REPLACE FUNCTION outbox.check_publisher(caller name, namespace text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM outbox.check_namespace(namespace);
    IF pg_has_role(caller, current_user, 'USAGE') THEN
        RETURN;
    ELSIF NOT EXISTS (
        SELECT FROM outbox.publishers p
        WHERE p.namespace = check_publisher.namespace AND pg_has_role(caller, to_regrole(quote_ident(p.role)), 'USAGE')
    ) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('outbox: the role %I may not publish to the namespace "%s"', caller, namespace),
            HINT = format('As the owner of the schema, run: SELECT outbox.grant_publisher(%L, %L);', caller, namespace);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION outbox.check_event(type text, data text, subject text, source text, id text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    size integer := octet_length(convert_to(data, 'UTF8'));
BEGIN
    PERFORM outbox.check_attribute('type', type, 256), outbox.check_attribute('id', id, 256),
        outbox.check_attribute('source', source, 1024), outbox.check_attribute('subject', subject, 2048);
    IF type IS NULL THEN
        PERFORM outbox.refuse('type is NULL; give one, such as ''order.created''');
    ELSIF starts_with(type, 'outboxd.') THEN
        PERFORM outbox.refuse('types that start with "outboxd." are reserved for outboxd''s own events; choose another');
    ELSIF data IS NULL THEN
        PERFORM outbox.refuse('data is NULL; for an event without data pass ''null'' or ''{}''');
    ELSIF size > 1048576 THEN
        PERFORM outbox.refuse(format('data is %s bytes; the limit is 1 MiB (1048576 bytes). Publish a reference to it instead', size));
    END IF;
END $$;

-- In every transaction, PL/pgSQL prepares again each expression and statement that it reaches, which takes longer than running
-- them. So this function accepts a typical event with one test and one statement, and calls the full checks above only for an
-- event that does not pass that test.
CREATE OR REPLACE FUNCTION outbox.publish(
    namespace text, type text, data text, subject text DEFAULT NULL, source text DEFAULT NULL, id text DEFAULT NULL,
    extensions jsonb DEFAULT NULL, occurred_at timestamptz DEFAULT NULL, deliver_after timestamptz DEFAULT NULL
) RETURNS text LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    -- Under SECURITY DEFINER, current_user is the schema's owner. A caller's SET ROLE shows only in the `role` setting.
    caller  name := coalesce(nullif(current_setting('role'), 'none'), session_user);
    salt    uuid := gen_random_uuid();
    parsed  json;
    earlier record;
BEGIN
    -- This test allows only a quarter of the 1 MiB limit, because the data can grow fourfold when it is converted from the
    -- database's encoding to UTF-8.
    IF type IS NULL OR (octet_length(data) <= 262144) IS NOT TRUE OR '' = ANY (ARRAY[type, id, source, subject])
        OR octet_length(concat(type, id, source, subject)) > 256 OR concat(type, id, source, subject) COLLATE "C" ~ '^outboxd[.]|[^ -~]'
    THEN
        PERFORM outbox.check_event(type, data, subject, source, id);
    END IF;
    IF occurred_at IS NOT NULL OR deliver_after IS NOT NULL OR extensions IS NOT NULL THEN
        IF least(occurred_at, deliver_after) < '0001-01-02Z' OR greatest(occurred_at, deliver_after) > '9999-01-01Z' THEN
            PERFORM outbox.refuse('occurred_at and deliver_after must lie between the years 1 and 9998');
        ELSIF extensions IS NOT NULL THEN
            extensions := outbox.checked_extensions(extensions);
        END IF;
    END IF;

    DECLARE
        cause text;
    BEGIN
        parsed := data::json;
    EXCEPTION
        WHEN invalid_text_representation THEN
            GET STACKED DIAGNOSTICS cause = PG_EXCEPTION_DETAIL;
            RAISE invalid_text_representation USING MESSAGE = 'outbox: data is not valid JSON', DETAIL = left(cause, 200);
        WHEN statement_too_complex THEN
            PERFORM outbox.refuse('data is nested too deeply for PostgreSQL, whose limit is about 10,000 levels; flatten it');
    END;

    -- Both statements call check_publisher only if the caller has no grant of its own. A new id cannot be taken, which saves the
    -- first one the search for a duplicate.
    IF id IS NULL THEN
        -- The default id is a version 7 UUID, which starts with the time, so new ids are neighbours in the index
        -- events_identity. Random ids would each write to a different page of it.
        id := concat('0', to_hex((date_part('epoch', clock_timestamp()) * 1000)::bigint), '7', right(salt::text, -15))::uuid;
        WITH stored AS (
            INSERT INTO outbox.events AS e (occurred_at, deliver_after, salt, namespace, id, source, type, subject, extensions, data)
            SELECT occurred_at, deliver_after, salt, namespace, id, coalesce(source, '/' || namespace), type, subject, extensions,
                convert_to(data, 'UTF8')
            WHERE EXISTS (SELECT FROM outbox.publishers p WHERE p.namespace = namespace AND p.role = caller)
                OR outbox.check_publisher(caller, namespace) IS NOT NULL
            RETURNING e.number
        )
        INSERT INTO outbox.inbox SELECT stored.number, namespace FROM stored;
        RETURN id;
    END IF;

    WITH stored AS (
        INSERT INTO outbox.events AS e (occurred_at, deliver_after, salt, namespace, id, source, type, subject, extensions, data)
        SELECT occurred_at, deliver_after, salt, namespace, id, coalesce(source, '/' || namespace), type, subject, extensions,
            convert_to(data, 'UTF8')
        WHERE EXISTS (SELECT FROM outbox.publishers p WHERE p.namespace = namespace AND p.role = caller)
            OR outbox.check_publisher(caller, namespace) IS NOT NULL
        ON CONFLICT ON CONSTRAINT events_identity DO NOTHING
        RETURNING e.number
    )
    INSERT INTO outbox.inbox SELECT stored.number, namespace FROM stored;

    IF NOT FOUND THEN
        SELECT e.type, e.subject INTO earlier FROM outbox.events e
        WHERE e.id = id AND e.source = coalesce(source, '/' || namespace) AND e.namespace = namespace;
        IF FOUND AND (earlier.type, earlier.subject) IS DISTINCT FROM (type, subject) THEN
            RAISE unique_violation USING
                MESSAGE = format('outbox: the id %s was already published from this source with another type or subject', to_json(id)),
                HINT = 'Give each event an id of its own, or leave id out.';
        END IF;
    END IF;
    RETURN id;
END $$;

CREATE OR REPLACE FUNCTION outbox.publish(
    namespace text, type text, data json, subject text DEFAULT NULL, source text DEFAULT NULL, id text DEFAULT NULL,
    extensions jsonb DEFAULT NULL, occurred_at timestamptz DEFAULT NULL, deliver_after timestamptz DEFAULT NULL
) RETURNS text LANGUAGE sql
RETURN outbox.publish(namespace, type, data::text, subject, source, id, extensions, occurred_at, deliver_after);

CREATE OR REPLACE FUNCTION outbox.publish(
    namespace text, type text, data jsonb, subject text DEFAULT NULL, source text DEFAULT NULL, id text DEFAULT NULL,
    extensions jsonb DEFAULT NULL, occurred_at timestamptz DEFAULT NULL, deliver_after timestamptz DEFAULT NULL
) RETURNS text LANGUAGE sql
RETURN outbox.publish(namespace, type, data::text, subject, source, id, extensions, occurred_at, deliver_after);
