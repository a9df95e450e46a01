-- Storing events that do not come through `outbox.publish()`, and reading them.

-- Publishes events that the caller has checked, all or none. An insert waits for any uncommitted event with the same
-- id. The lock timeout keeps that wait short, because other requests share this statement.
--
-- An event that repeats a stored event's id must have the same type and subject. If its entry in `compares` is true, it
-- must also have the same data, extensions and delay. If any event differs, the call fails, and the error's detail
-- lists the positions of those events, counted from 0.
CREATE OR REPLACE FUNCTION outbox.publish_checked(
    salts uuid[], namespaces text[], ids text[], sources text[], types text[], subjects text[], extension_sets jsonb[],
    content_types text[], payloads bytea[], times timestamptz[], delays timestamptz[], compares boolean[]
) RETURNS void LANGUAGE plpgsql SET lock_timeout = '500ms'
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    stored    bigint;
    different record;
BEGIN
    -- The commit must be durable, because the answer tells the sender that it may forget the events.
    PERFORM set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';
    WITH fresh AS (
        INSERT INTO outbox.events (salt, namespace, id, source, type, subject, extensions, content_type, data, occurred_at, deliver_after)
        SELECT * FROM unnest(salts, namespaces, ids, sources, types, subjects, extension_sets, content_types, payloads, times, delays)
        ON CONFLICT ON CONSTRAINT events_identity DO NOTHING
        RETURNING number, namespace
    )
    INSERT INTO outbox.inbox SELECT * FROM fresh;
    GET DIAGNOSTICS stored = ROW_COUNT;
    IF stored = cardinality(ids) THEN
        RETURN;
    END IF;

    SELECT array_agg(place - 1 ORDER BY place) AS places, (array_agg(new.id ORDER BY place))[1] AS id, bool_or(new.compares) AS compares
    INTO different
    FROM unnest(namespaces, ids, sources, types, subjects, extension_sets, payloads, delays, compares)
        WITH ORDINALITY AS new (namespace, id, source, type, subject, extensions, data, delay, compares, place)
    WHERE (
        SELECT (e.type, e.subject) IS DISTINCT FROM (new.type, new.subject) OR (new.compares AND NOT (
            e.data = new.data AND e.deliver_after IS NOT DISTINCT FROM new.delay
            -- A sender's retry may be part of another trace.
            AND coalesce(e.extensions, '{}') - '{traceparent, tracestate}'::text[] <@ coalesce(new.extensions, '{}')
            -- The stored event may lack these extensions, because the previous release's relay did not add them.
            AND coalesce(new.extensions, '{}') - '{outboxrow, traceparent, tracestate, tracingspancontext}'::text[] <@ coalesce(e.extensions, '{}')
        ))
        FROM outbox.events e WHERE e.id = new.id AND e.source = new.source AND e.namespace = new.namespace
    );
    IF different.places IS NOT NULL THEN
        RAISE unique_violation USING DETAIL = to_json(different.places), MESSAGE = format(
            'the id %s was already published from this source with %s', to_json(different.id),
            CASE WHEN different.compares THEN 'other content' ELSE 'another type or subject' END);
    ELSIF stored = 0 THEN
        -- Every event was already stored. But the earlier call may have been cancelled while it waited for a
        -- synchronous standby, which leaves the events on this server alone. A commit waits for the standby only if its
        -- transaction has written something, so this locks a row, which counts as a write.
        PERFORM FROM outbox.events WHERE id = ids[1] AND source = sources[1] AND namespace = namespaces[1] FOR KEY SHARE;
    END IF;
END $$;

-- Publishes one of outboxd's own events about a subscription, and returns its number. `data` is `json` rather than
-- `jsonb` so that Slack shows its fields in the order given.
--
-- An event about a customer's endpoint names the customer, and its type starts with `outboxd.endpoint.`, so that a team can tell
-- its customers' troubles from its own. A test goes to the customer, so it does not name the portal.
CREATE OR REPLACE FUNCTION outbox.announce(subscription bigint, type text, data json) RETURNS bigint LANGUAGE sql AS $$
    WITH endpoint AS (
        SELECT c.name AS customer, e.public_id, portal.name AS portal
        FROM outbox.endpoints e JOIN outbox.customers c USING (portal, customer) JOIN outbox.routes portal ON portal.id = e.portal
        WHERE e.id = announce.subscription
    ), stored AS (
        INSERT INTO outbox.events (namespace, id, source, type, subject, extensions, data)
        SELECT r.namespace, gen_random_uuid()::text, '/outboxd',
            CASE WHEN is_for_team THEN regexp_replace(announce.type, '^outboxd[.](subscription[.])?', 'outboxd.endpoint.') ELSE announce.type END,
            coalesce('endpoints/' || e.public_id, r.kind || '/' || r.name),
            CASE WHEN e.customer IS NOT NULL THEN jsonb_build_object('customer', e.customer) END,
            convert_to(json_strip_nulls(CASE WHEN is_for_team
                THEN (announce.data::jsonb || jsonb_build_object('customer', e.customer, 'endpoint', e.public_id, 'portal', e.portal))::json
                ELSE announce.data
            END)::text, 'UTF8')
        FROM outbox.routes r LEFT JOIN endpoint e ON true,
            LATERAL (SELECT e.customer IS NOT NULL AND announce.type <> 'outboxd.test') AS audience (is_for_team)
        WHERE r.id = announce.subscription
        RETURNING number, namespace
    )
    INSERT INTO outbox.inbox SELECT number, namespace FROM stored RETURNING event
$$;

-- Reads events by their numbers. Data of more than `largest` bytes is returned empty, but `size` is still its true
-- size. It is not STABLE, so that it sees the events that committed while its statement waited for them.
CREATE OR REPLACE FUNCTION outbox.read_events(numbers bigint[], largest integer) RETURNS TABLE (
    number bigint, xid xid8, salt uuid, namespace text, id text, source text, type text, subject text, extensions jsonb,
    size integer, data bytea, content_type text, created_at timestamptz, occurred_at timestamptz, deliver_after timestamptz
) LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    SELECT number, xid, salt, namespace, id, source, type, subject, extensions, octet_length(data),
        CASE WHEN octet_length(data) <= largest THEN data ELSE '' END, content_type, created_at, occurred_at, deliver_after
    FROM outbox.events WHERE number = ANY (numbers);
END $$;

CREATE OR REPLACE FUNCTION outbox.attributes_of(event bigint)
RETURNS TABLE (occurred_at timestamptz, type text, source text, subject text, salt uuid) LANGUAGE sql STABLE AS $$
    SELECT coalesce(occurred_at, created_at), type, source, subject, salt FROM outbox.events WHERE number = event LIMIT 1
$$;

-- The bytes of a `webhook-id`, as `message_id` in src/render/format.rs computes them.
CREATE OR REPLACE FUNCTION outbox.webhook_id(kind text, namespace text, name text, salt uuid) RETURNS bytea
LANGUAGE sql STABLE PARALLEL SAFE
RETURN substring(sha256(convert_to(kind || '/' || namespace || '/' || name, 'UTF8') || uuid_send(salt)) FOR 16);
