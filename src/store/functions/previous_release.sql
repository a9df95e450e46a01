-- Signatures that only the previous release calls. It runs beside this one during an upgrade, and again after a
-- rollback. A function here can be dropped, by a migration, once that release no longer calls it.

CREATE OR REPLACE FUNCTION outbox.is_next(q outbox.queue) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT outbox.is_next(q, 0)
$$;

CREATE OR REPLACE FUNCTION outbox.list_fresh(for_subscription bigint, for_lane text, after_id bigint, most integer)
RETURNS TABLE (ticket outbox.ticket, scheduled boolean, ready boolean) LANGUAGE sql STABLE AS $$
    SELECT * FROM outbox.list_fresh(for_subscription, for_lane, after_id, most, 0)
$$;

CREATE OR REPLACE FUNCTION outbox.list_due(for_subscription bigint, for_lane text, held bigint[], most integer)
RETURNS SETOF outbox.ticket LANGUAGE sql AS $$
    SELECT * FROM outbox.list_due(for_subscription, for_lane, held, most, 0, NULL)
$$;

CREATE OR REPLACE FUNCTION outbox.next_due_ms(for_subscription bigint, for_lane text, held bigint[]) RETURNS bigint
LANGUAGE sql STABLE AS $$
    SELECT outbox.next_due_ms(for_subscription, for_lane, held, NULL)
$$;

CREATE OR REPLACE FUNCTION outbox.list_heads(for_subscription bigint, for_lane text, keys bigint[]) RETURNS SETOF outbox.ticket
LANGUAGE sql STABLE AS $$
    SELECT * FROM outbox.list_heads(for_subscription, for_lane, keys, 0)
$$;

CREATE OR REPLACE FUNCTION outbox.publish_checked(
    salts uuid[], namespaces text[], ids text[], sources text[], types text[], subjects text[], extension_sets jsonb[],
    content_types text[], payloads bytea[], times timestamptz[], delays timestamptz[]
) RETURNS void LANGUAGE sql AS $$
    SELECT outbox.publish_checked(
        salts, namespaces, ids, sources, types, subjects, extension_sets, content_types, payloads, times, delays, '{}')
$$;
