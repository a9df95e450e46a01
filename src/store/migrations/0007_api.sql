-- What the HTTP API needs beyond reading.

-- The requests that have been open for a while, so that a delivery can show as in progress without a write per claim.
-- A row counts only while its fence is the lease's.
CREATE TABLE outbox.in_flight (
    subscription bigint PRIMARY KEY REFERENCES outbox.routes ON DELETE CASCADE,
    fence        bigint NOT NULL,
    deliveries   bigint[] NOT NULL
);

-- The types that the router has seen. `seen_at` is renewed about once a minute.
CREATE TABLE outbox.seen_types (
    namespace text COLLATE "C",
    type      text COLLATE "C",
    seen_at   timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (namespace, type)
);
CREATE INDEX seen_types_age ON outbox.seen_types (seen_at);

-- Publishes events that the caller has checked, all or none. A twin that is not committed yet is not waited for long,
-- since other requests share the statement.
CREATE FUNCTION outbox.publish_checked(
    salts uuid[], namespaces text[], ids text[], sources text[], types text[], subjects text[], extension_sets jsonb[],
    content_types text[], payloads bytea[], times timestamptz[], delays timestamptz[]
) RETURNS void LANGUAGE plpgsql SET lock_timeout = '500ms' AS $$
DECLARE
    stored    bigint;
    different text;
BEGIN
    WITH fresh AS (
        INSERT INTO outbox.events (salt, namespace, id, source, type, subject, extensions, content_type, data, occurred_at, deliver_after)
        SELECT * FROM unnest(salts, namespaces, ids, sources, types, subjects, extension_sets, content_types, payloads, times, delays)
        ON CONFLICT ON CONSTRAINT events_identity DO NOTHING
        RETURNING number, namespace
    )
    INSERT INTO outbox.inbox SELECT * FROM fresh;
    GET DIAGNOSTICS stored = ROW_COUNT;
    IF stored < cardinality(ids) THEN
        SELECT new.id INTO different FROM unnest(namespaces, ids, sources, types, subjects) AS new (namespace, id, source, type, subject)
        WHERE (
            SELECT (e.type, e.subject) IS DISTINCT FROM (new.type, new.subject) FROM outbox.events e
            WHERE e.id = new.id AND e.source = new.source AND e.namespace = new.namespace
        ) LIMIT 1;
        IF FOUND THEN
            RAISE unique_violation USING
                MESSAGE = format('the id %s was already published from this source with another type or subject', to_json(different));
        END IF;
    END IF;
END $$;

-- Removes some of a subscription's deliveries that have a status, up to an id, and returns how many. The caller holds
-- outbox.turn.
CREATE FUNCTION outbox.purge(for_subscription bigint, status text, last_id bigint, most integer) RETURNS integer
LANGUAGE plpgsql AS $$
DECLARE
    ids bigint[];
BEGIN
    PERFORM FROM outbox.progress WHERE id = for_subscription FOR NO KEY UPDATE;
    WITH pending AS (
        DELETE FROM outbox.queue WHERE status = 'pending' AND ctid = ANY (ARRAY(
            SELECT ctid FROM outbox.queue WHERE subscription = for_subscription AND id <= last_id LIMIT most
        )) RETURNING id
    ), finished AS (
        DELETE FROM outbox.history WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM outbox.history WHERE status = 'failed' AND subscription = for_subscription AND id <= last_id AND failed
            UNION ALL
            SELECT ctid FROM outbox.history WHERE status = 'delivered' AND subscription = for_subscription AND id <= last_id AND NOT failed
            LIMIT most
        )) RETURNING id
    )
    SELECT ARRAY(SELECT id FROM pending UNION ALL SELECT id FROM finished) INTO ids;
    DELETE FROM outbox.setbacks WHERE delivery = ANY (ids);
    UPDATE outbox.progress SET
        finished = finished + cardinality(ids) * (status = 'pending')::integer,
        failed = failed - cardinality(ids) * (status = 'failed')::integer,
        retained = retained - cardinality(ids) * (status = 'delivered')::integer
    WHERE id = for_subscription;
    RETURN cardinality(ids);
END $$;

SELECT outbox.pin_plans('publish_checked', 'purge');

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outbox FROM PUBLIC;
