-- Finding a subscription's rows in `routes` and `progress`, which every batch updates.
--
-- While any transaction stays open, every version of such a row is kept, and a plain lookup visits them all. New
-- versions go to the end of the table, and an index lists equal keys in the table's order. So these functions read the
-- index backwards, and stop at the first visible version. They use BETWEEN because with `id =` the planner would ignore
-- ORDER BY id DESC and read forwards.

-- Locks a subscription's `progress` row, and returns the ctid of its current version.
CREATE OR REPLACE FUNCTION outbox.lock_progress(for_subscription bigint) RETURNS tid LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT ctid FROM outbox.progress WHERE id BETWEEN for_subscription AND for_subscription ORDER BY id DESC LIMIT 1 FOR NO KEY UPDATE);
END $$;

-- Adds to the routes' counts of queued deliveries. `ids` must be in ascending order, because width_bucket does a binary
-- search in them.
CREATE OR REPLACE FUNCTION outbox.count_queued(ids bigint[], added bigint[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    places tid[] := ARRAY(
        SELECT (SELECT ctid FROM outbox.routes WHERE id BETWEEN wanted AND wanted ORDER BY id DESC LIMIT 1 FOR NO KEY UPDATE)
        FROM unnest(ids) AS wanted
    );
BEGIN
    UPDATE outbox.routes SET queued = queued + added[width_bucket(id, ids)] WHERE ctid = ANY (places);
END $$;

CREATE OR REPLACE FUNCTION outbox.read_counters(ids bigint[]) RETURNS TABLE (route outbox.routes, progress outbox.progress)
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    SELECT found_route.r, found_progress.p FROM unnest(ids) AS wanted,
        LATERAL (SELECT r FROM outbox.routes r WHERE id BETWEEN wanted AND wanted ORDER BY id DESC LIMIT 1) found_route,
        LATERAL (SELECT p FROM outbox.progress p WHERE id BETWEEN wanted AND wanted ORDER BY id DESC LIMIT 1) found_progress;
END $$;
