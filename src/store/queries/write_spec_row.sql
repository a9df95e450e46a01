-- Writes a subscription's row, and its `progress` row if that is missing. The counts are taken from the queue and the
-- history, so they are zero for a new subscription, and are restored if someone deleted the `progress` row by hand.
WITH progress AS (
    INSERT INTO outbox.progress (id, finished, delivered, retained, failed)
    SELECT r.id, r.queued - (SELECT count(*) FROM outbox.pending WHERE subscription = $1), h.delivered, h.delivered, h.failed
    FROM outbox.routes r, (
        SELECT count(*) FILTER (WHERE NOT failed) AS delivered, count(*) FILTER (WHERE failed) AS failed
        FROM outbox.finished WHERE subscription = $1
    ) h
    WHERE r.id = $1 AND NOT EXISTS (SELECT FROM outbox.progress WHERE id = $1)
)
INSERT INTO outbox.subscriptions AS s (
    id, namespace, kind, name, uid, generation, revision, sealed, problem, suspend, deletion_policy, acted, has_generated
)
-- The first revision is the time in milliseconds, so that a row that was lost and is written again does not reuse an
-- earlier revision.
SELECT id, namespace, kind, name, $2, $3, (date_part('epoch', now()) * 1000)::bigint, $4, $5, $6, $7, $8, $10
FROM outbox.routes WHERE id = $1
ON CONFLICT (id) DO UPDATE SET
    namespace = excluded.namespace, kind = excluded.kind, name = excluded.name, uid = $2, generation = $3,
    revision = s.revision + $9::boolean::integer, sealed = $4, problem = $5, suspend = $6, deletion_policy = $7, acted = $8,
    has_generated = $10, deleted_at = NULL
