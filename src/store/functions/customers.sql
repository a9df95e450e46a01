-- Adding customers' endpoints, and summing them up for their portal.

-- Adds an endpoint, which gets the events that commit from now on. Returns 'Added', or else why it did nothing. It does not take
-- outbox.turn, because no dispatcher needs to hear of an endpoint before it has a delivery.
CREATE OR REPLACE FUNCTION outbox.add_endpoint(
    of_portal bigint, of_customer bytea, with_id text, route_name text, filter jsonb, settings bytea, sealed_with bigint,
    is_paused boolean, most integer
) RETURNS text LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    start jsonb := (SELECT to_jsonb(b) FROM outbox.boundary() b);
    r     outbox.routes;
BEGIN
    -- The lock makes the count below hold until the commit.
    PERFORM FROM outbox.customers WHERE portal = of_portal AND customer = of_customer FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN 'NoCustomer';
    ELSIF EXISTS (SELECT FROM outbox.endpoints WHERE portal = of_portal AND customer = of_customer AND public_id = with_id) THEN
        RETURN 'Exists';
    ELSIF (SELECT count(*) FROM outbox.endpoints WHERE portal = of_portal AND customer = of_customer) >= most THEN
        RETURN 'TooMany';
    END IF;
    -- The commit must be durable, because nothing can declare the endpoint again.
    PERFORM set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';
    INSERT INTO outbox.routes (namespace, kind, name)
    SELECT namespace, 'CustomerEndpoint', route_name FROM outbox.routes WHERE id = of_portal RETURNING * INTO r;
    INSERT INTO outbox.subscriptions (id, namespace, kind, name, uid, generation, revision, sealed, suspend, deletion_policy, acted, has_generated)
    VALUES (r.id, r.namespace, r.kind, r.name, '', 0, 0, settings, is_paused, 'Hold', '{}', false);
    INSERT INTO outbox.progress (id, portal) VALUES (r.id, of_portal);
    INSERT INTO outbox.endpoints (id, portal, customer, public_id, timeline, key_id)
    VALUES (r.id, of_portal, of_customer, with_id, jsonb_build_array(jsonb_build_object('start', start, 'filter', filter)), sealed_with);
    INSERT INTO outbox.stale_totals VALUES (of_portal);
    RETURN 'Added';
END $$;

-- Returns a page of the endpoints of some customers, after the one that `after_customer` and `after_id` name. `customers` must
-- be in ascending order. Each is looked up by itself, because with `= ANY` PostgreSQL would read all of the portal's endpoints.
CREATE OR REPLACE FUNCTION outbox.endpoints_of(of_portal bigint, customers bytea[], after_customer bytea, after_id text, most integer)
RETURNS SETOF outbox.endpoints LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    SELECT e.* FROM unnest(customers) AS wanted, LATERAL (
        SELECT * FROM outbox.endpoints
        WHERE portal = of_portal AND customer = wanted AND public_id > CASE WHEN wanted = after_customer THEN after_id ELSE '' END
        ORDER BY public_id LIMIT most
    ) e WHERE wanted >= after_customer LIMIT most;
END $$;

-- Removes endpoints at once, and leaves their deliveries to `prune_discarded`. Their lifetime counts pass to the portal, so that
-- its totals never go down. The caller must hold outbox.turn.
CREATE OR REPLACE FUNCTION outbox.remove_endpoints(of_portal bigint, ids bigint[]) RETURNS void LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    gone record;
BEGIN
    SELECT sum(delivered) AS delivered, sum(expired) AS expired, array_agg(id) AS ids, array_agg(id) FILTER (WHERE owner IS NOT NULL) AS leased
    INTO gone FROM (SELECT * FROM outbox.progress WHERE id = ANY (ids) AND portal + 0 = of_portal ORDER BY id FOR UPDATE) p;
    UPDATE outbox.progress SET delivered = delivered + gone.delivered, expired = expired + gone.expired
    WHERE id = of_portal AND gone.ids IS NOT NULL;
    WITH removed AS (DELETE FROM outbox.routes WHERE id = ANY (gone.ids) RETURNING id, queued)
    INSERT INTO outbox.discarded SELECT id FROM removed WHERE queued > 0;
    INSERT INTO outbox.changes (edited) SELECT gone.leased WHERE gone.leased IS NOT NULL;
    INSERT INTO outbox.stale_totals VALUES (of_portal);
END $$;

-- Sums up a portal's endpoints. `oldest` leaves out those that are paused or failing, since their waiting has a cause.
CREATE OR REPLACE FUNCTION outbox.sum_endpoints(of_portal bigint) RETURNS jsonb LANGUAGE plpgsql STABLE
SET jit = off SET max_parallel_workers_per_gather = 0 SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    totals jsonb;
BEGIN
    SELECT jsonb_build_object(
        'customers', (SELECT count(*) FROM outbox.customers WHERE portal = of_portal),
        'endpoints', count(*) - 1, 'failing', count(*) FILTER (WHERE id <> of_portal AND outbox.is_failing(p)),
        'stopped', count(*) FILTER (WHERE id <> of_portal AND (suspension IS NOT NULL OR obstacle IS NOT NULL)),
        'delivered', sum(delivered), 'failed', sum(failed), 'expired', sum(expired), 'last_delivery_at', max(last_delivery_at)
    ) INTO totals FROM outbox.progress p WHERE portal = of_portal OR id = of_portal;
    RETURN totals || (
        WITH waiting AS MATERIALIZED (
            SELECT a.id, a.due_at, r.queued - p.finished AS pending, outbox.is_failing(p) OR s.suspend AS has_cause
            FROM (
                SELECT * FROM outbox.active_endpoints WHERE portal = of_portal AND owner IS NULL
                UNION ALL SELECT * FROM outbox.active_endpoints WHERE portal = of_portal AND owner IS NOT NULL
            ) a JOIN outbox.routes r USING (id) JOIN outbox.progress p USING (id) JOIN outbox.subscriptions s USING (id)
        )
        SELECT jsonb_build_object('pending', (SELECT coalesce(sum(pending), 0) FROM waiting), 'oldest', min(backlog.oldest))
        -- The endpoints that have been due the longest are enough to show that deliveries are waiting.
        FROM (SELECT * FROM waiting WHERE pending > 0 AND NOT has_cause ORDER BY due_at LIMIT 200) first,
            outbox.backlog(first.id, first.pending) backlog
    );
END $$;
