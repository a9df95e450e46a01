-- Signatures that only the previous release calls. It runs beside this one during an upgrade, and again after a
-- rollback. A function here can be dropped, by a migration, once that release no longer calls it.

CREATE OR REPLACE FUNCTION outbox.is_next(q outbox.queue) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT outbox.is_next(q, 0)
$$;

CREATE OR REPLACE FUNCTION outbox.list_fresh(for_subscription bigint, for_lane text, after_id bigint, most integer)
RETURNS TABLE (ticket outbox.ticket, scheduled boolean, ready boolean) LANGUAGE sql STABLE AS $$
    SELECT ROW(id, event, size, attempts, forgiven, age_ms, order_key)::outbox.ticket, scheduled, ready
    FROM outbox.list_fresh(for_subscription, for_lane, after_id, most, 0), LATERAL (SELECT (pending).*) fields
$$;

CREATE OR REPLACE FUNCTION outbox.list_due(for_subscription bigint, for_lane text, held bigint[], most integer)
RETURNS SETOF outbox.ticket LANGUAGE sql AS $$
    SELECT id, event, size, attempts, forgiven, age_ms, order_key FROM outbox.list_due(for_subscription, for_lane, held, most, 0, NULL)
$$;

CREATE OR REPLACE FUNCTION outbox.next_due_ms(for_subscription bigint, for_lane text, held bigint[]) RETURNS bigint
LANGUAGE sql STABLE AS $$
    SELECT outbox.next_due_ms(for_subscription, for_lane, held, NULL)
$$;

CREATE OR REPLACE FUNCTION outbox.list_heads(for_subscription bigint, for_lane text, keys bigint[]) RETURNS SETOF outbox.ticket
LANGUAGE sql STABLE AS $$
    SELECT id, event, size, attempts, forgiven, age_ms, order_key FROM outbox.list_heads(for_subscription, for_lane, keys, 0)
$$;

CREATE OR REPLACE FUNCTION outbox.publish_checked(
    salts uuid[], namespaces text[], ids text[], sources text[], types text[], subjects text[], extension_sets jsonb[],
    content_types text[], payloads bytea[], times timestamptz[], delays timestamptz[]
) RETURNS void LANGUAGE sql AS $$
    SELECT outbox.publish_checked(
        salts, namespaces, ids, sources, types, subjects, extension_sets, content_types, payloads, times, delays, '{}')
$$;

CREATE OR REPLACE FUNCTION outbox.list_probe(for_subscription bigint, for_lane text) RETURNS SETOF outbox.ticket
LANGUAGE sql STABLE AS $$
    SELECT id, event, size, attempts, forgiven, age_ms, order_key FROM outbox.list_probe(for_subscription, for_lane, false)
$$;

CREATE OR REPLACE FUNCTION outbox.add_to_journal(events bigint[], namespaces text[]) RETURNS bigint LANGUAGE sql AS $$
    SELECT outbox.add_to_journal(events, namespaces, '{}')
$$;

CREATE OR REPLACE FUNCTION outbox.route(
    origin uuid, subscriptions bigint[], lanes text[], events bigint[], sizes integer[], sinces timestamptz[],
    order_bys text[], seen bigint, taken bigint[], namespaces text[]
) RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
    RETURN outbox.route(origin, subscriptions, lanes, events, sizes, sinces, order_bys, seen, taken, namespaces, '{}');
END $$;

CREATE OR REPLACE FUNCTION outbox.purge(for_subscription bigint, status text, last_id bigint, most integer) RETURNS integer
LANGUAGE sql AS $$
    SELECT outbox.purge(for_subscription, status, last_id, most, 'infinity', 'infinity')
$$;

CREATE OR REPLACE FUNCTION outbox.record(
    for_subscription bigint, with_fence bigint, for_lane text,
    ids bigint[], starts timestamptz[], durations_ms integer[], status_codes smallint[], replies text[],
    lows bigint[], highs bigint[], report jsonb
) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    RETURN outbox.record(
        for_subscription, with_fence, for_lane, ids, starts, durations_ms, status_codes, replies, '{}', lows, highs, report);
END $$;
