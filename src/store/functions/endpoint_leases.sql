-- Leasing customers' endpoints. One is leased only while it has something to send, so an idle one costs nothing but its rows.

CREATE OR REPLACE FUNCTION outbox.is_failing(p outbox.progress) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN p.suspension IS NOT NULL OR p.obstacle IS NOT NULL OR p.lanes -> '' ->> 'error' IS NOT NULL;

-- Makes the endpoints among `ids` due now, and returns them. The caller must hold outbox.turn. So must whoever releases an
-- endpoint, which is why no delivery can be left in the queue of an endpoint that is not active.
CREATE OR REPLACE FUNCTION outbox.wake_endpoints(ids bigint[]) RETURNS bigint[] LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    found_ids bigint[];
    portals   bigint[];
BEGIN
    SELECT coalesce(array_agg(id), '{}'), array_agg(portal) INTO found_ids, portals FROM outbox.endpoints WHERE id = ANY (ids);
    IF portals IS NOT NULL THEN
        INSERT INTO outbox.active_endpoints AS a (id, portal) SELECT * FROM unnest(found_ids, portals)
        ON CONFLICT (id) DO UPDATE SET due_at = least(a.due_at, now()), is_woken = true WHERE NOT a.is_woken OR a.due_at > now();
        INSERT INTO outbox.stale_totals SELECT DISTINCT unnest(portals);
    END IF;
    RETURN found_ids;
END $$;

-- Counts the endpoints that are due and not leased, up to `most` of each portal's failing ones and of its others. The
-- dispatchers divide the endpoints by their ids, but any may take one that has been due for a second.
CREATE OR REPLACE FUNCTION outbox.due_endpoints(peer integer, peers integer, most integer)
RETURNS TABLE (portal bigint, namespace text, is_failing boolean, due bigint) LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_column
DECLARE
    next_portal bigint := (SELECT min(portal) FROM outbox.active_endpoints WHERE owner IS NULL);
BEGIN
    WHILE next_portal IS NOT NULL LOOP
        RETURN QUERY
        SELECT s.id, s.namespace::text COLLATE "default", failing, counted.due
        FROM outbox.subscriptions s, unnest(ARRAY[false, true]) AS failing, LATERAL (
            SELECT count(*) AS due FROM (
                SELECT FROM outbox.active_endpoints a
                WHERE a.portal = next_portal AND a.is_failing = failing AND a.due_at <= now() AND a.owner IS NULL
                    AND (a.id % peers = peer OR a.due_at < now() - interval '1 second')
                ORDER BY a.due_at LIMIT most
            ) first
        ) counted
        WHERE s.id = next_portal AND NOT s.suspend AND s.deleted_at IS NULL AND counted.due > 0;
        next_portal := (SELECT min(portal) FROM outbox.active_endpoints WHERE owner IS NULL AND portal > next_portal);
    END LOOP;
END $$;

-- Leases those of a portal's endpoints that have been due the longest. It waits for no row, so it cannot deadlock.
CREATE OR REPLACE FUNCTION outbox.acquire_endpoints(
    dispatcher uuid, peer integer, peers integer, of_portal bigint, failing boolean, most integer
) RETURNS TABLE (id bigint, fence bigint, handed_over boolean, kind text, namespace text, name text, portal bigint, customer bytea)
LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_column
DECLARE
    due record;
BEGIN
    FOR due IN
        SELECT a.id FROM outbox.active_endpoints a
        WHERE a.portal = of_portal AND a.is_failing = failing AND a.due_at <= now() AND a.owner IS NULL
            AND (a.id % peers = peer OR a.due_at < now() - interval '1 second')
        ORDER BY a.due_at LIMIT most FOR NO KEY UPDATE SKIP LOCKED
    LOOP
        RETURN QUERY
        WITH free AS (SELECT p.handed_over FROM outbox.progress p WHERE p.id = due.id FOR NO KEY UPDATE SKIP LOCKED),
        active AS (UPDATE outbox.active_endpoints a SET owner = dispatcher, is_woken = false FROM free WHERE a.id = due.id),
        leased AS (
            UPDATE outbox.progress p SET owner = dispatcher, fence = p.fence + 1, handed_over = false FROM free WHERE p.id = due.id
            RETURNING p.fence, free.handed_over
        )
        SELECT r.id, leased.fence, leased.handed_over, r.kind::text, r.namespace::text, r.name::text, e.portal, e.customer
        FROM leased, outbox.routes r, outbox.endpoints e WHERE r.id = due.id AND e.id = due.id;
    END LOOP;
END $$;

-- Releases endpoints, whose `ids` must be in ascending order. Each that still has pending deliveries is due again after its
-- wait, or at once if it has been woken. The caller must hold outbox.turn.
CREATE OR REPLACE FUNCTION outbox.release_endpoints(dispatcher uuid, ids bigint[], waits interval[]) RETURNS void LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    p outbox.progress;
BEGIN
    FOR place IN 1 .. cardinality(ids) LOOP
        UPDATE outbox.progress SET owner = NULL, handed_over = true WHERE id = ids[place] AND owner = dispatcher RETURNING * INTO p;
        DELETE FROM outbox.active_endpoints
        WHERE id = ids[place] AND owner = dispatcher AND p.finished >= (SELECT queued FROM outbox.routes WHERE id = p.id);
        IF NOT FOUND THEN
            UPDATE outbox.active_endpoints SET owner = NULL, is_failing = coalesce(outbox.is_failing(p), false), due_at = CASE
                WHEN is_woken OR p.id IS NULL THEN now()
                WHEN (p.suspension IS NOT NULL OR (SELECT suspend FROM outbox.subscriptions WHERE id = p.id))
                    AND NOT outbox.has_test(p.id) THEN 'infinity'
                ELSE now() + waits[place]
            END
            WHERE id = ids[place] AND owner = dispatcher;
        END IF;
    END LOOP;
    INSERT INTO outbox.stale_totals SELECT DISTINCT portal FROM outbox.endpoints WHERE id = ANY (ids);
END $$;
