-- Counting the requests to WebhookSources.

-- Adds a dispatcher's counts. Each item is for one source and one cause, which is NULL for accepted requests. The items
-- must be sorted by source, so that two dispatchers lock the rows in the same order.
--
-- Strangers can cause refusals, so each cause raises at most one event in ten minutes.
CREATE OR REPLACE FUNCTION outbox.count_requests(counts jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    item record;
BEGIN
    FOR item IN SELECT * FROM jsonb_to_recordset(counts)
        AS (namespace text, name text, uid text, cause text, count bigint, last_at timestamptz, message text)
    LOOP
        UPDATE outbox.sources s SET
            accepted = s.accepted + CASE WHEN item.cause IS NULL THEN item.count ELSE 0 END,
            last_accepted_at = greatest(s.last_accepted_at, CASE WHEN item.cause IS NULL THEN item.last_at END)
        WHERE (s.namespace, s.name, s.uid) = (item.namespace, item.name, item.uid);
        CONTINUE WHEN NOT FOUND OR item.cause IS NULL;

        INSERT INTO outbox.source_refusals AS r VALUES (item.namespace, item.name, item.cause, item.count, item.last_at, item.message)
        ON CONFLICT (namespace, name, cause) DO UPDATE
        SET count = r.count + excluded.count, last_at = greatest(r.last_at, excluded.last_at), message = excluded.message;

        WITH due AS (
            UPDATE outbox.source_refusals r SET announced_at = now()
            WHERE (r.namespace, r.name, r.cause) = (item.namespace, item.name, item.cause) AND r.cause <> 'Suspended'
                AND (r.announced_at > now() - interval '10 minutes') IS NOT TRUE
            RETURNING r.*
        ), stored AS (
            INSERT INTO outbox.events (namespace, id, source, type, subject, data)
            SELECT namespace, gen_random_uuid()::text, '/outboxd', 'outboxd.source.refused', 'WebhookSource/' || name,
                convert_to(json_build_object('source', name, 'cause', cause, 'message', message, 'count', count)::text, 'UTF8')
            FROM due RETURNING number, namespace
        )
        INSERT INTO outbox.inbox SELECT * FROM stored;
    END LOOP;
END $$;
