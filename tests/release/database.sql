--
-- PostgreSQL database dump
--


-- Dumped from database version 14.23
-- Dumped by pg_dump version 14.23

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: outbox; Type: SCHEMA; Schema: -; Owner: -
--

CREATE SCHEMA outbox;


--
-- Name: tally; Type: TYPE; Schema: outbox; Owner: -
--

CREATE TYPE outbox.tally AS (
	minute timestamp with time zone,
	succeeded integer,
	failed integer,
	total_ms bigint,
	slowest_ms integer
);


--
-- Name: ticket; Type: TYPE; Schema: outbox; Owner: -
--

CREATE TYPE outbox.ticket AS (
	id bigint,
	event bigint,
	size integer,
	attempts integer,
	forgiven integer,
	age_ms bigint,
	order_key bigint
);


--
-- Name: add_to_journal(bigint[], text[]); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.add_to_journal(events bigint[], namespaces text[]) RETURNS bigint
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    head  bigint := (SELECT coalesce(max(seq), 0) FROM outbox.journal);
    taken bigint;
BEGIN
    DELETE FROM outbox.inbox WHERE event = ANY (events);
    GET DIAGNOSTICS taken = ROW_COUNT;
    IF taken < cardinality(events) THEN
        RAISE 'another dispatcher has routed these events';
    END IF;
    INSERT INTO outbox.journal (event, namespace) SELECT * FROM unnest(events, namespaces);
    RETURN head;
END $$;


--
-- Name: add_to_tally(bigint, outbox.tally, integer[], integer[]); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.add_to_tally(for_subscription bigint, so_far outbox.tally, succeeded_ms integer[], failed_ms integer[]) RETURNS outbox.tally
    LANGUAGE plpgsql
    AS $$
DECLARE
    this_minute timestamptz := date_trunc('minute', now(), 'UTC');
BEGIN
    IF so_far.minute < this_minute THEN
        INSERT INTO outbox.activity VALUES (for_subscription, date_part('minute', so_far.minute AT TIME ZONE 'UTC'), so_far)
        ON CONFLICT (subscription, slot) DO UPDATE SET tally = excluded.tally;
    END IF;
    IF so_far.minute IS DISTINCT FROM this_minute THEN
        so_far := (this_minute, 0, 0, 0, 0);
    END IF;
    so_far.succeeded := so_far.succeeded + cardinality(succeeded_ms);
    so_far.failed := so_far.failed + cardinality(failed_ms);
    SELECT so_far.total_ms + coalesce(sum(ms), 0), greatest(so_far.slowest_ms, max(ms)) INTO so_far.total_ms, so_far.slowest_ms
    FROM unnest(succeeded_ms || failed_ms) AS ms;
    RETURN so_far;
END $$;


--
-- Name: announce(bigint, text, json); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.announce(subscription bigint, type text, data json) RETURNS bigint
    LANGUAGE sql
    AS $$
    WITH stored AS (
        INSERT INTO outbox.events (namespace, id, source, type, subject, data)
        SELECT r.namespace, gen_random_uuid()::text, '/outboxd', announce.type, r.kind || '/' || r.name,
            convert_to(json_strip_nulls(announce.data)::text, 'UTF8')
        FROM outbox.routes r WHERE r.id = announce.subscription
        RETURNING number, namespace
    )
    INSERT INTO outbox.inbox SELECT number, namespace FROM stored RETURNING event
$$;


--
-- Name: attributes_of(bigint); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.attributes_of(event bigint) RETURNS TABLE(occurred_at timestamp with time zone, type text, source text, subject text)
    LANGUAGE sql STABLE
    AS $$
    SELECT coalesce(occurred_at, created_at), type, source, subject FROM outbox.events WHERE number = event LIMIT 1
$$;


--
-- Name: backlog(bigint, bigint); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.backlog(for_subscription bigint, pending bigint, OUT oldest timestamp with time zone, OUT retrying boolean) RETURNS record
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    retrying := false;
    IF pending > 0 THEN
        SELECT min((
            SELECT since FROM outbox.queue WHERE subscription = for_subscription AND lane = busy AND since <= now()
            ORDER BY id LIMIT 1
        )) INTO oldest FROM outbox.busy_lanes(for_subscription) AS busy;
        PERFORM FROM outbox.queue WHERE subscription = for_subscription AND attempts > forgiven ORDER BY lane, attempts LIMIT 1;
        retrying := FOUND;
    END IF;
END $$;


--
-- Name: boundary(); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.boundary(OUT last_event bigint, OUT running bigint[], OUT unseen_xid bigint, OUT next_xid bigint) RETURNS record
    LANGUAGE plpgsql
    AS $$
BEGIN
    SELECT CASE WHEN is_called THEN last_value ELSE 0 END INTO last_event FROM outbox.events_number_seq;
    SELECT ARRAY(SELECT pg_snapshot_xip(snapshot)::text::bigint), pg_snapshot_xmax(snapshot)::text::bigint
    INTO running, unseen_xid FROM pg_current_snapshot() AS snapshot;
    next_xid := pg_current_xact_id()::text::bigint;
END $$;


--
-- Name: busy_lanes(bigint); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.busy_lanes(for_subscription bigint) RETURNS SETOF text
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    busy text := (SELECT min(lane) FROM outbox.queue WHERE subscription = for_subscription);
BEGIN
    WHILE busy IS NOT NULL LOOP
        RETURN NEXT busy;
        busy := (SELECT min(lane) FROM outbox.queue WHERE subscription = for_subscription AND lane > busy);
    END LOOP;
END $$;


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: changes; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.changes (
    seq bigint NOT NULL,
    at timestamp with time zone DEFAULT now() NOT NULL,
    origin uuid,
    queued bigint[] DEFAULT '{}'::bigint[] NOT NULL,
    edited bigint[] DEFAULT '{}'::bigint[] NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='5000');


--
-- Name: changes_after(bigint); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.changes_after(seen bigint) RETURNS SETOF outbox.changes
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    RETURN QUERY SELECT * FROM outbox.changes WHERE seq > seen ORDER BY seq;
END $$;


--
-- Name: check_attribute(text, text, integer); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.check_attribute(name text, value text, max_bytes integer) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF value = '' THEN
        PERFORM outbox.refuse(format('%s is empty; give it a value', name));
    ELSIF octet_length(value) > max_bytes THEN
        PERFORM outbox.refuse(format('%s is %s bytes; the limit is %s bytes', name, octet_length(value), max_bytes));
    ELSIF value COLLATE "C" ~ E'[\\x01-\\x1f\\x7f-\\x9f]' THEN
        PERFORM outbox.refuse(format('%s has a control character, such as a newline or a tab; remove it', name));
    END IF;
END $$;


--
-- Name: check_event(text, text, text, text, text); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.check_event(type text, data text, subject text, source text, id text) RETURNS void
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: check_namespace(text); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.check_namespace(namespace text) RETURNS void
    LANGUAGE plpgsql
    AS $_$
BEGIN
    IF namespace IS NULL OR length(namespace) > 63 OR namespace COLLATE "C" !~ '^[a-z0-9]([-a-z0-9]*[a-z0-9])?$' THEN
        PERFORM outbox.refuse('namespace must name a Kubernetes namespace: 1 to 63 lower-case letters, digits and "-"');
    END IF;
END $_$;


--
-- Name: check_publisher(name, text); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.check_publisher(caller name, namespace text) RETURNS void
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: checked_extensions(jsonb); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.checked_extensions(extensions jsonb) RETURNS jsonb
    LANGUAGE plpgsql
    AS $_$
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
END $_$;


--
-- Name: discover(bigint[], bigint[], integer); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.discover(lows bigint[], highs bigint[], most integer, OUT events bigint[], OUT namespaces text[], OUT running bigint[], OUT unseen_xid bigint, OUT next_xid bigint, OUT last_change bigint, OUT snapshot text) RETURNS record
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    SELECT coalesce(array_agg(found.event), '{}'), coalesce(array_agg(found.namespace), '{}'),
        ARRAY(SELECT pg_snapshot_xip(pg_current_snapshot())::text::bigint), pg_snapshot_xmax(pg_current_snapshot())::text::bigint,
        (SELECT coalesce(max(seq), 0) FROM outbox.changes), pg_current_snapshot()
    INTO events, namespaces, running, unseen_xid, last_change, snapshot
    FROM (
        SELECT i.* FROM unnest(lows, highs) AS gap (low, high), LATERAL (
            SELECT * FROM outbox.inbox WHERE event BETWEEN low AND high ORDER BY event LIMIT most
        ) i LIMIT most
    ) found;
    next_xid := CASE WHEN cardinality(events) > 0 THEN pg_current_xact_id()::text::bigint ELSE 0 END;
END $$;


--
-- Name: enqueue(uuid, bigint[], text[], bigint[], integer[], timestamp with time zone[], text[], boolean); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.enqueue(origin uuid, subscriptions bigint[], lanes text[], events bigint[], sizes integer[], sinces timestamp with time zone[], order_bys text[], repeated boolean) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    woken bigint[];
    added bigint[];
BEGIN
    INSERT INTO outbox.queue (subscription, lane, event, size, since, due_at, order_key, repeated)
    SELECT d.subscription, d.lane, d.event, d.size, CASE WHEN enqueue.repeated THEN greatest(d.since, now()) ELSE d.since END,
        CASE WHEN d.since > clock_timestamp() THEN d.since END,
        CASE WHEN d.order_by IS NOT NULL THEN outbox.order_key(d.order_by, d.event) END, enqueue.repeated
    FROM unnest(subscriptions, lanes, events, sizes, sinces, order_bys) AS d (subscription, lane, event, size, since, order_by);

    SELECT array_agg(id ORDER BY id), array_agg(count ORDER BY id) INTO woken, added
    FROM (SELECT id, count(*) FROM unnest(subscriptions) AS id GROUP BY id) tallies;
    UPDATE outbox.routes SET queued = queued + added[width_bucket(id, woken)] WHERE id = ANY (woken);
    INSERT INTO outbox.changes (origin, queued) VALUES (enqueue.origin, woken);
END $$;


--
-- Name: erase_events(text, integer); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.erase_events(of_namespace text, most integer, OUT erased integer, OUT touched bigint[]) RETURNS record
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    numbers bigint[];
BEGIN
    WITH routed AS (
        DELETE FROM outbox.journal WHERE seq = ANY (ARRAY(SELECT seq FROM outbox.journal WHERE namespace = of_namespace LIMIT most))
        RETURNING event
    ), unrouted AS (
        DELETE FROM outbox.inbox WHERE event = ANY (ARRAY(SELECT event FROM outbox.inbox WHERE namespace = of_namespace LIMIT most))
        RETURNING event
    )
    SELECT ARRAY(SELECT event FROM routed UNION ALL SELECT event FROM unrouted) INTO numbers;
    touched := outbox.remove_deliveries(numbers, 'infinity', 'infinity');
    DELETE FROM outbox.events WHERE number = ANY (numbers);
    erased := cardinality(numbers);
END $$;


--
-- Name: grant_publisher(text, text); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.grant_publisher(role text, namespace text) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM outbox.check_namespace(namespace);
    IF NOT EXISTS (SELECT FROM pg_catalog.pg_roles WHERE rolname::text = role) THEN
        RAISE undefined_object USING MESSAGE = format('outbox: there is no role %s; create it first', to_json(role));
    END IF;
    INSERT INTO outbox.publishers VALUES (namespace, role) ON CONFLICT DO NOTHING;
    EXECUTE format('GRANT USAGE ON SCHEMA outbox TO %I', role);
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %I', outbox.publish_functions(), role);
END $$;


--
-- Name: hasten(bigint, text, integer); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.hasten(for_subscription bigint, for_lane text, most integer) RETURNS integer
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    hastened integer;
BEGIN
    UPDATE outbox.queue SET due_at = now() WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND due_at > now() AND since <= now()
        ORDER BY due_at LIMIT most
    ));
    GET DIAGNOSTICS hastened = ROW_COUNT;
    RETURN hastened;
END $$;


--
-- Name: queue; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.queue (
    subscription bigint NOT NULL,
    id bigint NOT NULL,
    event bigint NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    since timestamp with time zone NOT NULL,
    due_at timestamp with time zone,
    order_key bigint,
    size integer NOT NULL,
    attempts integer DEFAULT 0 NOT NULL,
    forgiven integer DEFAULT 0 NOT NULL,
    repeated boolean DEFAULT false NOT NULL,
    lane text NOT NULL COLLATE pg_catalog."C"
)
WITH (autovacuum_vacuum_scale_factor='0.02', autovacuum_vacuum_threshold='5000', vacuum_truncate='false');


--
-- Name: holds_back(outbox.queue); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.holds_back(q outbox.queue) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN (((q).lane = ''::text) OR ((q).since <= now()));


--
-- Name: is_next(outbox.queue); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.is_next(q outbox.queue) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    -- Written as a range so that only queue_order gives the order, and the primary key is no candidate.
    PERFORM FROM outbox.queue earlier
    WHERE earlier.subscription = q.subscription AND earlier.lane = q.lane AND earlier.order_key >= q.order_key
        AND (earlier.order_key, earlier.id) < (q.order_key, q.id) AND outbox.holds_back(earlier)
    ORDER BY earlier.order_key DESC, earlier.id DESC LIMIT 1;
    RETURN NOT FOUND;
END $$;


--
-- Name: list_due(bigint, text, bigint[], integer); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.list_due(for_subscription bigint, for_lane text, held bigint[], most integer) RETURNS SETOF outbox.ticket
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    q outbox.queue;
BEGIN
    FOR q IN
        SELECT * FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND due_at <= now() AND id NOT IN (SELECT unnest(held))
        ORDER BY due_at LIMIT most
    LOOP
        IF q.order_key IS NULL OR outbox.is_next(q) THEN
            RETURN NEXT outbox.ticket_for(q);
        ELSE
            UPDATE outbox.queue SET due_at = NULL WHERE subscription = for_subscription AND lane = for_lane AND id = q.id;
        END IF;
    END LOOP;
END $$;


--
-- Name: list_fresh(bigint, text, bigint, integer); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.list_fresh(for_subscription bigint, for_lane text, after_id bigint, most integer) RETURNS TABLE(ticket outbox.ticket, scheduled boolean, ready boolean)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    RETURN QUERY
    SELECT outbox.ticket_for(q), q.due_at IS NOT NULL, q.due_at IS NULL AND (q.order_key IS NULL OR outbox.is_next(q))
    FROM outbox.queue q WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.id > after_id
    ORDER BY q.id LIMIT most;
END $$;


--
-- Name: list_heads(bigint, text, bigint[]); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.list_heads(for_subscription bigint, for_lane text, keys bigint[]) RETURNS SETOF outbox.ticket
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    RETURN QUERY
    SELECT (head.ticket).* FROM unnest(keys) AS key, LATERAL (
        SELECT outbox.ticket_for(q) AS ticket, q.due_at FROM outbox.queue q
        -- Written as a range so that only queue_order gives the order, and the primary key is no candidate.
        WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.order_key BETWEEN key AND key
            AND outbox.holds_back(q)
        ORDER BY q.order_key, q.id LIMIT 1
    ) head WHERE head.due_at IS NULL;
END $$;


--
-- Name: list_probe(bigint, text); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.list_probe(for_subscription bigint, for_lane text) RETURNS SETOF outbox.ticket
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    RETURN QUERY
    -- Of the untried, only the oldest and the newest are looked at: a long line behind one key must not be read each time.
    WITH untried AS NOT MATERIALIZED (
        SELECT id, queue AS q FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND attempts <= forgiven AND (due_at IS NULL OR due_at <= now())
    )
    SELECT (outbox.ticket_for(q)).* FROM (
        (SELECT q FROM untried ORDER BY id LIMIT 1000) UNION ALL (SELECT q FROM untried ORDER BY id DESC LIMIT 1000)
    ) ends WHERE (q).order_key IS NULL OR outbox.is_next(q) LIMIT 1;
    IF NOT FOUND THEN
        RETURN QUERY
        SELECT (outbox.ticket_for(q)).* FROM outbox.queue q
        WHERE q.subscription = for_subscription AND q.lane = for_lane AND q.attempts > q.forgiven
            AND (q.due_at IS NULL OR q.due_at <= now()) AND (q.order_key IS NULL OR outbox.is_next(q))
        ORDER BY q.attempts, q.due_at LIMIT 1;
    END IF;
END $$;


--
-- Name: next_due_ms(bigint, text, bigint[]); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.next_due_ms(for_subscription bigint, for_lane text, held bigint[]) RETURNS bigint
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    RETURN (
        SELECT greatest(ceil(date_part('epoch', due_at - now()) * 1000), 0) FROM outbox.queue
        WHERE subscription = for_subscription AND lane = for_lane AND due_at IS NOT NULL AND id NOT IN (SELECT unnest(held))
        ORDER BY due_at LIMIT 1
    );
END $$;


--
-- Name: order_key(text, bigint); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.order_key(order_by text, event bigint) RETURNS bigint
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    IF order_by = 'All' THEN
        RETURN 0;
    END IF;
    RETURN (
        SELECT hashtextextended(e.namespace || '/' || CASE order_by
            WHEN 'Subject' THEN e.subject
            WHEN 'Source' THEN e.source
            WHEN 'PartitionKey' THEN e.extensions ->> 'partitionkey'
        END, 0)
        FROM outbox.events e WHERE e.number = order_key.event
    );
END $$;


--
-- Name: pin_plans(text[]); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.pin_plans(VARIADIC functions text[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY functions LOOP
        EXECUTE format(
            'ALTER FUNCTION outbox.%I SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off'
            ' SET jit = off SET plan_cache_mode = force_generic_plan', name);
    END LOOP;
END $$;


--
-- Name: prune_discarded(integer); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.prune_discarded(most integer) RETURNS boolean
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    gone bigint := (SELECT min(subscription) FROM outbox.discarded);
    ids  bigint[];
BEGIN
    IF gone IS NULL THEN
        RETURN false;
    END IF;
    WITH pending AS (
        DELETE FROM outbox.queue WHERE ctid = ANY (ARRAY(SELECT ctid FROM outbox.queue WHERE subscription = gone LIMIT most))
        RETURNING id
    ), finished AS (
        DELETE FROM outbox.history WHERE ctid = ANY (ARRAY(SELECT ctid FROM outbox.history WHERE subscription = gone LIMIT most))
        RETURNING id
    )
    SELECT ARRAY(SELECT id FROM pending UNION ALL SELECT id FROM finished) INTO ids;
    DELETE FROM outbox.setbacks WHERE delivery = ANY (ids);
    IF cardinality(ids) = 0 THEN
        DELETE FROM outbox.dampers WHERE subscription = gone;
        DELETE FROM outbox.discarded WHERE subscription = gone;
    END IF;
    RETURN true;
END $$;


--
-- Name: prune_history(bigint, integer); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.prune_history(after_event bigint, most integer) RETURNS bigint
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    numbers bigint[] := ARRAY(SELECT event FROM outbox.history WHERE event > after_event AND NOT failed ORDER BY event LIMIT most);
BEGIN
    PERFORM outbox.remove_deliveries(numbers, 'infinity', NULL);
    RETURN numbers[cardinality(numbers)];
END $$;


--
-- Name: prune_journal(bigint, integer, interval, interval, interval); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.prune_journal(after_seq bigint, most integer, older_than interval, retain interval, retain_undelivered interval, OUT last_seq bigint, OUT touched bigint[]) RETURNS record
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $_$
DECLARE
    -- By namespace, or for '*', the seq after which a subscription that is catching up has yet to look.
    unread  jsonb := (
        SELECT jsonb_object_agg(source, place) FROM (
            SELECT source #>> '{}' AS source, min(behind) AS place
            FROM outbox.routes, jsonb_path_query(timeline, '$[*].selection.namespaces[*]') AS source
            WHERE behind IS NOT NULL GROUP BY 1
        ) places
    );
    seqs    bigint[];
    numbers bigint[];
BEGIN
    SELECT array_agg(seq), array_agg(event), max(seq) INTO seqs, numbers, last_seq
    FROM (SELECT * FROM outbox.journal WHERE seq > after_seq ORDER BY seq LIMIT most) page
    WHERE routed_at < now() - older_than;
    touched := outbox.remove_deliveries(numbers, now() - retain, now() - retain_undelivered);

    WITH expired AS (
        DELETE FROM outbox.journal j
        WHERE j.seq = ANY (seqs) AND j.routed_at < now() - retain
            AND j.seq <= least((unread -> j.namespace)::bigint, (unread -> '*')::bigint, j.seq)
            AND (SELECT 1 FROM outbox.queue WHERE event = j.event LIMIT 1) IS NULL
            AND (SELECT 1 FROM outbox.history WHERE event = j.event LIMIT 1) IS NULL
        RETURNING j.event
    )
    DELETE FROM outbox.events WHERE number = ANY (ARRAY(SELECT event FROM expired));
END $_$;


--
-- Name: publish(text, text, text, text, text, text, jsonb, timestamp with time zone, timestamp with time zone); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.publish(namespace text, type text, data text, subject text DEFAULT NULL::text, source text DEFAULT NULL::text, id text DEFAULT NULL::text, extensions jsonb DEFAULT NULL::jsonb, occurred_at timestamp with time zone DEFAULT NULL::timestamp with time zone, deliver_after timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
#variable_conflict use_variable
DECLARE
    -- In here current_user is the schema's owner, and SET ROLE shows only in the setting.
    caller  name := coalesce(nullif(current_setting('role'), 'none'), session_user);
    salt    uuid := gen_random_uuid();
    texts   text COLLATE "C" := concat(type, id, source, subject);
    parsed  json;
    earlier record;
BEGIN
    PERFORM FROM outbox.publishers p WHERE p.namespace = namespace AND p.role = caller;
    IF NOT FOUND THEN
        PERFORM outbox.check_publisher(caller, namespace);
    END IF;

    -- The size is a quarter of the limit, since the database's encoding may be shorter than UTF-8.
    IF (NOT starts_with(type, 'outboxd.') AND octet_length(data) <= 262144) IS NOT TRUE OR '' = ANY (ARRAY[type, id, source, subject])
        OR octet_length(texts) > 256 OR texts ~ E'[\\x01-\\x1f\\x7f-\\x9f]'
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

    source := coalesce(source, '/' || namespace);
    -- A UUID of version 7 starts with the time. Random ones would each write to another page of events_identity.
    id := coalesce(id, concat('0', to_hex((date_part('epoch', clock_timestamp()) * 1000)::bigint), '7', right(salt::text, -15))::uuid::text);

    WITH stored AS (
        INSERT INTO outbox.events AS e (occurred_at, deliver_after, salt, namespace, id, source, type, subject, extensions, data)
        VALUES (occurred_at, deliver_after, salt, namespace, id, source, type, subject, extensions, convert_to(data, 'UTF8'))
        ON CONFLICT ON CONSTRAINT events_identity DO NOTHING
        RETURNING e.number
    )
    INSERT INTO outbox.inbox SELECT stored.number, namespace FROM stored;

    IF NOT FOUND THEN
        SELECT e.type, e.subject INTO earlier FROM outbox.events e
        WHERE e.id = id AND e.source = source AND e.namespace = namespace;
        IF FOUND AND (earlier.type, earlier.subject) IS DISTINCT FROM (type, subject) THEN
            RAISE unique_violation USING
                MESSAGE = format('outbox: the id %s was already published from this source with another type or subject', to_json(id)),
                HINT = 'Give each event an id of its own, or leave id out.';
        END IF;
    END IF;
    RETURN id;
END $$;


--
-- Name: publish(text, text, json, text, text, text, jsonb, timestamp with time zone, timestamp with time zone); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.publish(namespace text, type text, data json, subject text DEFAULT NULL::text, source text DEFAULT NULL::text, id text DEFAULT NULL::text, extensions jsonb DEFAULT NULL::jsonb, occurred_at timestamp with time zone DEFAULT NULL::timestamp with time zone, deliver_after timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE sql
    RETURN outbox.publish(namespace, type, (data)::text, subject, source, id, extensions, occurred_at, deliver_after);


--
-- Name: publish(text, text, jsonb, text, text, text, jsonb, timestamp with time zone, timestamp with time zone); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.publish(namespace text, type text, data jsonb, subject text DEFAULT NULL::text, source text DEFAULT NULL::text, id text DEFAULT NULL::text, extensions jsonb DEFAULT NULL::jsonb, occurred_at timestamp with time zone DEFAULT NULL::timestamp with time zone, deliver_after timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE sql
    RETURN outbox.publish(namespace, type, (data)::text, subject, source, id, extensions, occurred_at, deliver_after);


--
-- Name: publish_checked(uuid[], text[], text[], text[], text[], text[], jsonb[], text[], bytea[], timestamp with time zone[], timestamp with time zone[]); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.publish_checked(salts uuid[], namespaces text[], ids text[], sources text[], types text[], subjects text[], extension_sets jsonb[], content_types text[], payloads bytea[], times timestamp with time zone[], delays timestamp with time zone[]) RETURNS void
    LANGUAGE plpgsql
    SET lock_timeout TO '500ms'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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


--
-- Name: publish_functions(); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.publish_functions() RETURNS text
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
    SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc WHERE pronamespace = 'outbox'::regnamespace AND proname = 'publish'
$$;


--
-- Name: purge(bigint, text, bigint, integer); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.purge(for_subscription bigint, status text, last_id bigint, most integer) RETURNS integer
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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


--
-- Name: read_events(bigint[], integer); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.read_events(numbers bigint[], largest integer) RETURNS TABLE(number bigint, xid xid8, salt uuid, namespace text, id text, source text, type text, subject text, extensions jsonb, size integer, data bytea, content_type text, created_at timestamp with time zone, occurred_at timestamp with time zone, deliver_after timestamp with time zone)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    SELECT number, xid, salt, namespace, id, source, type, subject, extensions, octet_length(data),
        CASE WHEN octet_length(data) <= largest THEN data ELSE '' END, content_type, created_at, occurred_at, deliver_after
    FROM outbox.events WHERE number = ANY (numbers);
END $$;


--
-- Name: record(bigint, bigint, text, bigint[], timestamp with time zone[], integer[], smallint[], text[], bigint[], bigint[], jsonb); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.record(for_subscription bigint, with_fence bigint, for_lane text, ids bigint[], starts timestamp with time zone[], durations_ms integer[], status_codes smallint[], replies text[], lows bigint[], highs bigint[], report jsonb) RETURNS boolean
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    was_suspended boolean;
    suspends      boolean;
    succeeded     bigint;
    gave_up       bigint := 0;
    failed_ms     integer[] := '{}';
BEGIN
    SELECT suspension IS NOT NULL INTO was_suspended FROM outbox.progress
    WHERE id = for_subscription AND fence = with_fence AND owner IS NOT NULL FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN false;
    END IF;

    -- Each run is one descent of the index. With `id = ANY`, a planner that believes the queue to be short reads all of
    -- the lane. Whatever else moves a row that is in flight holds the same lock on progress.
    WITH sent AS (
        DELETE FROM outbox.queue WHERE ctid = ANY (ARRAY(
            SELECT place FROM unnest(lows, highs) AS run (low, high), LATERAL (
                SELECT ctid AS place FROM outbox.queue
                WHERE subscription = for_subscription AND lane = for_lane AND id BETWEEN low AND high OFFSET 0
            ) found
        ))
        -- width_bucket is a binary search: it finds the row's place in the arrays with no join for the planner to get wrong.
        RETURNING id, event, created_at, attempts, width_bucket(id, ids) AS i
    )
    INSERT INTO outbox.history (
        subscription, id, event, created_at, started_at, duration_ms, attempts, status_code, failed, lane, reply,
        occurred_at, type, source, subject
    )
    SELECT for_subscription, id, event, created_at, starts[i], durations_ms[i], attempts + 1, status_codes[i], false, for_lane,
        replies[i], about.*
    FROM sent LEFT JOIN LATERAL outbox.attributes_of(event) about ON true;
    GET DIAGNOSTICS succeeded = ROW_COUNT;

    IF report ? 'setbacks' THEN
        SELECT count(*) FILTER (WHERE outcome = 'failed'), coalesce(array_agg((setback -> 'duration_ms')::integer), '{}')
        INTO gave_up, failed_ms
        FROM jsonb_array_elements(report -> 'setbacks') AS setback, outbox.record_setback(for_subscription, for_lane, setback) AS outcome
        WHERE outcome IS NOT NULL;
    END IF;
    IF report ? 'memos' THEN
        INSERT INTO outbox.memos (subscription, lane, key, memo)
        SELECT for_subscription, for_lane, key::uuid, value FROM jsonb_each_text(report -> 'memos')
        ON CONFLICT (subscription, lane, key) DO UPDATE SET memo = excluded.memo, used_at = now();
    END IF;
    IF report ? 'announcements' THEN
        PERFORM outbox.announce(for_subscription, news ->> 'type', (news -> 'data')::json)
        FROM jsonb_array_elements(report -> 'announcements') AS news;
    END IF;
    suspends := report ? 'suspension' AND NOT was_suspended;
    IF suspends THEN
        PERFORM outbox.announce(for_subscription, 'outboxd.subscription.suspended', json_build_object('reason', report -> 'suspension'));
    END IF;

    UPDATE outbox.progress SET
        finished = finished + succeeded + gave_up,
        delivered = delivered + succeeded,
        retained = retained + succeeded,
        failed = failed + gave_up,
        failed_in_a_row = (report -> 'failed_in_a_row')::integer,
        suspensions = suspensions + suspends::integer,
        suspension = coalesce(suspension, report ->> 'suspension'),
        last_delivery_at = CASE WHEN succeeded > 0 THEN now() ELSE last_delivery_at END,
        last_failure = coalesce(report -> 'last_failure', last_failure),
        lanes = lanes || jsonb_build_object(for_lane, report -> 'lane'),
        tally = outbox.add_to_tally(for_subscription, tally, durations_ms[:succeeded], failed_ms)
    WHERE id = for_subscription;
    RETURN true;
END $$;


--
-- Name: record_setback(bigint, text, jsonb); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.record_setback(for_subscription bigint, for_lane text, setback jsonb) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    attempt outbox.setbacks := jsonb_populate_record(NULL::outbox.setbacks, setback);
    cost    integer := (setback -> 'counted')::boolean::integer;
    q       outbox.queue;
BEGIN
    SELECT * INTO q FROM outbox.queue WHERE subscription = for_subscription AND lane = for_lane AND id = attempt.delivery
    FOR UPDATE;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    INSERT INTO outbox.setbacks SELECT attempt.* ON CONFLICT DO NOTHING;
    IF NOT FOUND THEN
        RETURN NULL;
    ELSIF setback ->> 'retry_in_ms' IS NOT NULL THEN
        UPDATE outbox.queue SET attempts = attempts + cost, due_at = now() + (setback -> 'retry_in_ms')::bigint * interval '1ms'
        WHERE subscription = for_subscription AND lane = for_lane AND id = q.id;
        RETURN 'pending';
    END IF;

    DELETE FROM outbox.queue WHERE subscription = for_subscription AND lane = for_lane AND id = q.id;
    INSERT INTO outbox.history (subscription, id, event, created_at, attempts, status_code, failed, lane, occurred_at, type, source, subject)
    SELECT q.subscription, q.id, q.event, q.created_at, q.attempts + cost, attempt.status_code, true, q.lane, about.*
    FROM (SELECT) one LEFT JOIN outbox.attributes_of(q.event) about ON true;
    PERFORM outbox.announce(for_subscription, 'outboxd.delivery.failed', json_build_object(
        'error', attempt.error, 'event_type', e.type, 'event_subject', e.subject, 'channel', nullif(q.lane, ''),
        'attempts', q.attempts + cost, 'event_id', e.id, 'delivery_id', q.id, 'status_code', attempt.status_code))
    FROM outbox.events e WHERE e.number = q.event AND NOT starts_with(e.type, 'outboxd.');
    RETURN 'failed';
END $$;


--
-- Name: refuse(text); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.refuse(problem text) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    RAISE invalid_parameter_value USING MESSAGE = 'outbox: ' || problem;
END $$;


--
-- Name: rekey(bigint, text, text, bigint, integer); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.rekey(for_subscription bigint, for_lane text, order_by text, after_id bigint, most integer) RETURNS bigint
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    places  tid[];
    last_id bigint;
BEGIN
    PERFORM FROM outbox.progress WHERE id = for_subscription FOR NO KEY UPDATE;
    SELECT array_agg(ctid), max(id) INTO places, last_id FROM (
        SELECT ctid, id FROM outbox.queue WHERE subscription = for_subscription AND lane = for_lane AND id > after_id
        ORDER BY id LIMIT most
    ) page;
    UPDATE outbox.queue SET order_key = outbox.order_key(order_by, event)
    WHERE ctid = ANY (places) AND NOT repeated AND order_key IS DISTINCT FROM outbox.order_key(order_by, event);
    RETURN last_id;
END $$;


--
-- Name: remove_deliveries(bigint[], timestamp with time zone, timestamp with time zone); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.remove_deliveries(events bigint[], delivered_before timestamp with time zone, undelivered_before timestamp with time zone) RETURNS bigint[]
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    tally   record;
    touched bigint[] := '{}';
BEGIN
    IF undelivered_before IS NOT NULL THEN
        -- Recording locks a subscription's progress before its queue rows. The same order here avoids a deadlock.
        PERFORM FROM outbox.progress WHERE id = ANY (ARRAY(
            SELECT subscription FROM outbox.queue WHERE event = ANY (events)
            UNION SELECT subscription FROM outbox.history WHERE event = ANY (events)
        )) ORDER BY id FOR NO KEY UPDATE;
    END IF;
    FOR tally IN
        WITH pending AS (
            DELETE FROM outbox.queue
            WHERE undelivered_before IS NOT NULL AND event = ANY (events) AND since < undelivered_before
            RETURNING subscription, id, 'pending' AS status
        ), finished AS (
            DELETE FROM outbox.history WHERE event = ANY (events)
                AND CASE WHEN failed THEN created_at < undelivered_before ELSE finished_at < delivered_before END
            RETURNING subscription, id, CASE WHEN failed THEN 'failed' ELSE 'delivered' END AS status
        ), removed AS (
            SELECT * FROM pending UNION ALL SELECT * FROM finished
        ), attempts AS (
            DELETE FROM outbox.setbacks WHERE delivery = ANY (ARRAY(SELECT id FROM removed))
        )
        SELECT subscription, count(*) FILTER (WHERE status = 'pending') AS pending,
            count(*) FILTER (WHERE status = 'failed') AS failed, count(*) FILTER (WHERE status = 'delivered') AS delivered
        FROM removed GROUP BY subscription ORDER BY subscription
    LOOP
        UPDATE outbox.progress p SET finished = p.finished + tally.pending, failed = p.failed - tally.failed,
            retained = p.retained - tally.delivered, expired = p.expired + tally.pending + tally.failed
        WHERE p.id = tally.subscription;
        IF tally.pending + tally.failed > 0 THEN
            touched := touched || tally.subscription;
        END IF;
    END LOOP;
    RETURN touched;
END $$;


--
-- Name: requeue(bigint, bigint[]); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.requeue(for_subscription bigint, ids bigint[]) RETURNS bigint
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    moved bigint;
BEGIN
    PERFORM FROM outbox.progress WHERE id = for_subscription FOR NO KEY UPDATE;
    WITH revived AS (
        DELETE FROM outbox.history WHERE ctid = ANY (ARRAY(
            SELECT (SELECT ctid FROM outbox.history WHERE subscription = for_subscription AND id = wanted AND failed)
            FROM unnest(ids) AS wanted
        )) RETURNING *
    )
    INSERT INTO outbox.queue (subscription, id, event, created_at, since, due_at, size, attempts, forgiven, repeated, lane)
    SELECT subscription, id, event, created_at, now(), now(),
        coalesce((SELECT octet_length(data) FROM outbox.events WHERE number = event), 0), attempts, attempts, true, lane
    FROM revived;
    GET DIAGNOSTICS moved = ROW_COUNT;
    UPDATE outbox.progress SET failed = failed - moved, finished = finished - moved WHERE id = for_subscription;
    RETURN moved;
END $$;


--
-- Name: reroute(bigint, bigint, text, text[]); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.reroute(for_subscription bigint, delivery bigint, from_lane text, lanes text[]) RETURNS boolean
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    q outbox.queue;
BEGIN
    PERFORM FROM outbox.progress WHERE id = for_subscription FOR NO KEY UPDATE;
    IF cardinality(lanes) = 0 THEN
        UPDATE outbox.progress SET finished = finished + 1, failed = failed + 1
        WHERE id = for_subscription AND 'failed' = (SELECT outbox.record_setback(for_subscription, from_lane, jsonb_build_object(
            'delivery', delivery, 'started_at', clock_timestamp(), 'duration_ms', 0, 'counted', false,
            'error', 'the channel has left the spec, and no route takes the event')));
        RETURN FOUND;
    END IF;

    PERFORM outbox.requeue(for_subscription, ARRAY[delivery]);
    DELETE FROM outbox.queue WHERE subscription = for_subscription AND lane = from_lane AND id = delivery RETURNING * INTO q;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    lanes := ARRAY(
        SELECT unnest(lanes)
        EXCEPT SELECT lane FROM outbox.queue WHERE event = q.event AND subscription + 0 = for_subscription
        EXCEPT SELECT lane FROM outbox.history WHERE event = q.event AND subscription + 0 = for_subscription
    );
    -- The first keeps the id, and with it its attempts and its place in line.
    INSERT INTO outbox.queue (subscription, id, event, created_at, since, due_at, order_key, size, attempts, forgiven, lane)
    SELECT for_subscription, CASE WHEN place = 1 THEN q.id ELSE nextval('outbox.queue_id_seq') END, q.event, q.created_at, q.since,
        CASE WHEN q.since > now() THEN q.since END, outbox.order_key('All', q.event), q.size, kept, kept, lane
    FROM unnest(lanes) WITH ORDINALITY AS target (lane, place), LATERAL (SELECT CASE WHEN place = 1 THEN q.attempts ELSE 0 END) AS a (kept);
    IF cardinality(lanes) = 0 THEN
        DELETE FROM outbox.setbacks WHERE setbacks.delivery = q.id;
    END IF;
    UPDATE outbox.routes SET queued = queued + cardinality(lanes) - 1 WHERE id = for_subscription;
    RETURN true;
END $$;


--
-- Name: revoke_publisher(text, text); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.revoke_publisher(role text, namespace text) RETURNS void
    LANGUAGE plpgsql
    AS $$
#variable_conflict use_variable
BEGIN
    DELETE FROM outbox.publishers p WHERE p.namespace = namespace AND p.role = role;
    IF NOT FOUND THEN
        RAISE WARNING 'outbox: the role % was no publisher to the namespace %', to_json(role), to_json(namespace);
    ELSIF NOT EXISTS (SELECT FROM outbox.publishers p WHERE p.role = role)
        -- The role may be gone, or be the owner, who must keep its own rights.
        AND to_regrole(quote_ident(role)) <> (SELECT nspowner FROM pg_catalog.pg_namespace WHERE nspname = 'outbox')
    THEN
        EXECUTE format('REVOKE EXECUTE ON FUNCTION %s FROM %I', outbox.publish_functions(), role);
        EXECUTE format('REVOKE USAGE ON SCHEMA outbox FROM %I', role);
    END IF;
END $$;


--
-- Name: route(uuid, bigint[], text[], bigint[], integer[], timestamp with time zone[], text[], bigint, bigint[], text[]); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.route(origin uuid, subscriptions bigint[], lanes text[], events bigint[], sizes integer[], sinces timestamp with time zone[], order_bys text[], seen bigint, taken bigint[], namespaces text[]) RETURNS bigint
    LANGUAGE plpgsql
    SET lock_timeout TO '7s'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    LOCK outbox.turn IN EXCLUSIVE MODE;
    -- At a stricter level, the snapshot is from before the lock.
    IF current_setting('transaction_isolation') <> 'read committed'
        OR EXISTS (SELECT FROM outbox.changes WHERE seq > seen AND edited <> '{}')
    THEN
        RETURN NULL;
    END IF;
    PERFORM outbox.add_to_journal(taken, namespaces);
    PERFORM outbox.enqueue(origin, subscriptions, lanes, events, sizes, sinces, order_bys, false) WHERE cardinality(events) > 0;
    RETURN (SELECT greatest(max(seq), seen) FROM outbox.changes);
END $$;


--
-- Name: seq_before(timestamp with time zone); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.seq_before(moment timestamp with time zone) RETURNS bigint
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    low    bigint := 0;
    high   bigint := (SELECT coalesce(max(seq), 0) FROM outbox.journal);
    middle bigint;
BEGIN
    WHILE low < high LOOP
        middle := (low + high + 1) / 2;
        IF (SELECT routed_at FROM outbox.journal WHERE seq >= middle ORDER BY seq LIMIT 1) < moment THEN
            low := middle;
        ELSE
            high := middle - 1;
        END IF;
    END LOOP;
    RETURN low;
END $$;


--
-- Name: ticket_for(outbox.queue); Type: FUNCTION; Schema: outbox; Owner: -
--

CREATE FUNCTION outbox.ticket_for(q outbox.queue) RETURNS outbox.ticket
    LANGUAGE sql STABLE
    RETURN ROW((q).id, (q).event, (q).size, (q).attempts, (q).forgiven, ((date_part('epoch'::text, (now() - (q).since)) * (1000)::double precision))::bigint, (q).order_key)::outbox.ticket;


--
-- Name: activity; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.activity (
    subscription bigint NOT NULL,
    slot smallint NOT NULL,
    tally outbox.tally NOT NULL
);


--
-- Name: history; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.history (
    subscription bigint NOT NULL,
    id bigint NOT NULL,
    event bigint NOT NULL,
    created_at timestamp with time zone NOT NULL,
    finished_at timestamp with time zone DEFAULT now() NOT NULL,
    started_at timestamp with time zone,
    occurred_at timestamp with time zone,
    duration_ms integer,
    attempts integer NOT NULL,
    status_code smallint,
    failed boolean NOT NULL,
    lane text NOT NULL COLLATE pg_catalog."C",
    type text COLLATE pg_catalog."C",
    source text COLLATE pg_catalog."C",
    subject text COLLATE pg_catalog."C",
    reply text,
    CONSTRAINT delivered_has_attempt CHECK ((failed OR (started_at IS NOT NULL)))
)
WITH (autovacuum_vacuum_scale_factor='0.05');


--
-- Name: setbacks; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.setbacks (
    delivery bigint NOT NULL,
    started_at timestamp with time zone NOT NULL,
    duration_ms integer NOT NULL,
    status_code smallint,
    error text NOT NULL,
    reply text
)
WITH (autovacuum_vacuum_scale_factor='0.05');


--
-- Name: attempts; Type: VIEW; Schema: outbox; Owner: -
--

CREATE VIEW outbox.attempts AS
 SELECT setbacks.delivery,
    setbacks.started_at,
    setbacks.duration_ms,
    setbacks.status_code,
    setbacks.error,
    setbacks.reply
   FROM outbox.setbacks
UNION ALL
 SELECT history.id AS delivery,
    history.started_at,
    history.duration_ms,
    history.status_code,
    NULL::text AS error,
    history.reply
   FROM outbox.history
  WHERE (NOT history.failed);


--
-- Name: changes_seq_seq; Type: SEQUENCE; Schema: outbox; Owner: -
--

ALTER TABLE outbox.changes ALTER COLUMN seq ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME outbox.changes_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: dampers; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.dampers (
    subscription bigint NOT NULL,
    key uuid NOT NULL,
    taken_at timestamp with time zone NOT NULL,
    expires_at timestamp with time zone NOT NULL
);


--
-- Name: events; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.events (
    xid xid8 DEFAULT pg_current_xact_id() NOT NULL,
    number bigint NOT NULL,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    occurred_at timestamp with time zone,
    deliver_after timestamp with time zone,
    salt uuid DEFAULT gen_random_uuid() NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    source text NOT NULL COLLATE pg_catalog."C",
    type text NOT NULL COLLATE pg_catalog."C",
    subject text COLLATE pg_catalog."C",
    extensions jsonb,
    content_type text,
    data bytea NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0.05');


--
-- Name: routes; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.routes (
    id bigint NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C",
    kind text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    timeline jsonb DEFAULT '[]'::jsonb NOT NULL,
    order_by text,
    order_changes integer DEFAULT 0 NOT NULL,
    behind bigint,
    queued bigint DEFAULT 0 NOT NULL,
    dampened bigint DEFAULT 0 NOT NULL,
    filter_errors bigint DEFAULT 0 NOT NULL,
    last_filter_error jsonb
)
WITH (fillfactor='70');


--
-- Name: deliveries; Type: VIEW; Schema: outbox; Owner: -
--

CREATE VIEW outbox.deliveries AS
 SELECT d.id,
    r.namespace,
    r.kind,
    r.name,
    d.lane,
    d.status,
    d.attempts,
    d.event,
    e.id AS event_id,
    e.type,
    e.subject,
    d.created_at,
    d.next_attempt_at,
    d.finished_at
   FROM ((( SELECT queue.subscription,
            queue.id,
            queue.event,
            queue.lane,
            'pending'::text AS status,
            queue.attempts,
            queue.created_at,
            COALESCE(queue.due_at, queue.since) AS next_attempt_at,
            NULL::timestamp with time zone AS finished_at
           FROM outbox.queue
        UNION ALL
         SELECT history.subscription,
            history.id,
            history.event,
            history.lane,
                CASE
                    WHEN history.failed THEN 'failed'::text
                    ELSE 'delivered'::text
                END AS "case",
            history.attempts,
            history.created_at,
            NULL::timestamp with time zone,
            history.finished_at
           FROM outbox.history) d
     JOIN outbox.routes r ON ((r.id = d.subscription)))
     LEFT JOIN outbox.events e ON ((e.number = d.event)));


--
-- Name: discarded; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.discarded (
    subscription bigint NOT NULL
);


--
-- Name: dispatchers; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.dispatchers (
    id uuid NOT NULL,
    name text NOT NULL,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    seen_at timestamp with time zone DEFAULT now() NOT NULL,
    draining boolean DEFAULT false NOT NULL
);


--
-- Name: event_types; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.event_types (
    id bigint NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C",
    type text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    since timestamp with time zone NOT NULL,
    spec text NOT NULL,
    digest uuid NOT NULL,
    last_mismatch jsonb
);


--
-- Name: event_types_id_seq; Type: SEQUENCE; Schema: outbox; Owner: -
--

ALTER TABLE outbox.event_types ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME outbox.event_types_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: events_number_seq; Type: SEQUENCE; Schema: outbox; Owner: -
--

ALTER TABLE outbox.events ALTER COLUMN number ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME outbox.events_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: in_flight; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.in_flight (
    subscription bigint NOT NULL,
    fence bigint NOT NULL,
    deliveries bigint[] NOT NULL
);


--
-- Name: inbox; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.inbox (
    event bigint NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C"
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='5000', vacuum_truncate='false');


--
-- Name: journal; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.journal (
    seq bigint NOT NULL,
    event bigint NOT NULL,
    routed_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C"
)
WITH (autovacuum_vacuum_scale_factor='0.05');


--
-- Name: journal_seq_seq; Type: SEQUENCE; Schema: outbox; Owner: -
--

ALTER TABLE outbox.journal ALTER COLUMN seq ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME outbox.journal_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: memos; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.memos (
    subscription bigint NOT NULL,
    lane text NOT NULL COLLATE pg_catalog."C",
    key uuid NOT NULL,
    memo text NOT NULL,
    used_at timestamp with time zone DEFAULT now() NOT NULL
);


--
-- Name: migrations; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.migrations (
    version bigint NOT NULL,
    description text NOT NULL,
    installed_on timestamp with time zone DEFAULT now() NOT NULL,
    success boolean NOT NULL,
    checksum bytea NOT NULL,
    execution_time bigint NOT NULL
);


--
-- Name: owner; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.owner (
    only_row boolean DEFAULT true NOT NULL,
    install text NOT NULL,
    CONSTRAINT owner_only_row_check CHECK (only_row)
);


--
-- Name: progress; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.progress (
    id bigint NOT NULL,
    owner uuid,
    fence bigint DEFAULT 0 NOT NULL,
    handed_over boolean DEFAULT true NOT NULL,
    finished bigint DEFAULT 0 NOT NULL,
    delivered bigint DEFAULT 0 NOT NULL,
    retained bigint DEFAULT 0 NOT NULL,
    failed bigint DEFAULT 0 NOT NULL,
    expired bigint DEFAULT 0 NOT NULL,
    failed_in_a_row integer DEFAULT 0 NOT NULL,
    suspensions integer DEFAULT 0 NOT NULL,
    suspension text,
    obstacle text,
    last_delivery_at timestamp with time zone,
    last_failure jsonb,
    lanes jsonb DEFAULT '{}'::jsonb NOT NULL,
    tally outbox.tally
)
WITH (fillfactor='50');


--
-- Name: publishers; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.publishers (
    namespace text NOT NULL COLLATE pg_catalog."C",
    role text NOT NULL COLLATE pg_catalog."C"
);


--
-- Name: queue_id_seq; Type: SEQUENCE; Schema: outbox; Owner: -
--

ALTER TABLE outbox.queue ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME outbox.queue_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: routes_id_seq; Type: SEQUENCE; Schema: outbox; Owner: -
--

ALTER TABLE outbox.routes ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME outbox.routes_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: seen_types; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.seen_types (
    namespace text NOT NULL COLLATE pg_catalog."C",
    type text NOT NULL COLLATE pg_catalog."C",
    seen_at timestamp with time zone DEFAULT now() NOT NULL
);


--
-- Name: subscriptions; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.subscriptions (
    id bigint NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C",
    kind text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    uid text NOT NULL,
    generation bigint NOT NULL,
    revision bigint NOT NULL,
    sealed bytea,
    problem text,
    suspend boolean NOT NULL,
    deletion_policy text NOT NULL,
    acted jsonb NOT NULL,
    has_generated boolean NOT NULL,
    deleted_at timestamp with time zone
);


--
-- Name: turn; Type: TABLE; Schema: outbox; Owner: -
--

CREATE TABLE outbox.turn (
);


--
-- Data for Name: activity; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.activity (subscription, slot, tally) FROM stdin;
\.


--
-- Data for Name: changes; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.changes (seq, at, origin, queued, edited) FROM stdin;
1	2026-12-25 20:16:37.561849+00	\N	{}	{1}
2	2026-12-25 20:16:37.637993+00	\N	{}	{2}
3	2026-12-25 20:16:37.717813+00	\N	{}	{3}
4	2026-12-25 20:16:37.800683+00	\N	{}	{4}
5	2026-12-25 20:16:37.867438+00	\N	{}	{5}
6	2026-12-25 20:16:37.933112+00	\N	{}	{6}
7	2026-12-25 20:16:37.994137+00	\N	{}	{7}
8	2026-12-25 20:16:38.071967+00	\N	{}	{8}
9	2026-12-25 20:16:47.829264+00	\N	{6}	{}
10	2026-12-25 20:16:47.829264+00	657a6391-794e-4d13-9c44-a256dc87dcf0	{1,2,3,4,5,6,7,8}	{}
11	2026-12-25 20:16:50.721499+00	\N	{}	{7}
12	2026-12-25 20:16:50.780399+00	\N	{}	{2}
\.


--
-- Data for Name: dampers; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.dampers (subscription, key, taken_at, expires_at) FROM stdin;
6	791c28cc-51f3-034a-5b5f-85234a886b5b	2026-12-25 20:16:38.694946+00	2036-12-22 20:16:38.694946+00
\.


--
-- Data for Name: discarded; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.discarded (subscription) FROM stdin;
\.


--
-- Data for Name: dispatchers; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.dispatchers (id, name, started_at, seen_at, draining) FROM stdin;
\.


--
-- Data for Name: event_types; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.event_types (id, namespace, type, name, since, spec, digest, last_mismatch) FROM stdin;
1	upgraded	recorded-order	recorded-order	2026-12-25 20:16:38.654999+00	{"type":"recorded-order","schema":{"type":"integer"},"onInvalid":"Reject"}	372a7054-5d42-301c-9a5c-f7e52e87a31b	\N
\.


--
-- Data for Name: events; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.events (xid, number, created_at, occurred_at, deliver_after, salt, namespace, id, source, type, subject, extensions, content_type, data) FROM stdin;
767	1	2026-12-25 20:16:38.694946+00	\N	\N	f24b2efc-2aba-4f37-84d8-bac3a0d3be8e	upgraded	01a2aed9-2f26-7f37-84d8-bac3a0d3be8e	/upgraded	recorded-order	orders/7	\N	\N	\\x31
768	2	2026-12-25 20:16:38.720495+00	\N	\N	40f3e26f-221e-4a4e-b6eb-b54fc42aede2	upgraded	01a2aed9-2f40-7a4e-b6eb-b54fc42aede2	/upgraded	recorded-order	orders/7	\N	\N	\\x32
769	3	2026-12-25 20:16:38.745911+00	\N	\N	149fb01d-5a10-4ead-b903-ff2395bf2291	upgraded	01a2aed9-2f59-7ead-b903-ff2395bf2291	/upgraded	recorded-order	orders/7	\N	\N	\\x33
789	4	2026-12-25 20:16:48.343012+00	\N	\N	b6e2b925-917f-4b8b-8cb6-d60c737c0fe7	upgraded	05c9a31d-104c-4031-9f7a-740e8d61201d	/outboxd	outboxd.delivery.failed	WebhookSubscription/recorded-failed	\N	\N	\\x7b226572726f72223a224854545020353033205365727669636520556e617661696c61626c65222c226576656e745f74797065223a227265636f726465642d6f72646572222c226576656e745f7375626a656374223a226f72646572732f37222c22617474656d707473223a312c226576656e745f6964223a2230316132616564392d326634302d376134652d623665622d623534666334326165646532222c2264656c69766572795f6964223a31342c227374617475735f636f6465223a3530337d
789	5	2026-12-25 20:16:48.345623+00	\N	\N	1d3ef642-e158-44fe-bdaa-4d5ff75a6e83	upgraded	d791dde5-3869-48a5-906b-5ef01b5f101c	/outboxd	outboxd.delivery.failed	WebhookSubscription/recorded-failed	\N	\N	\\x7b226572726f72223a224854545020353033205365727669636520556e617661696c61626c65222c226576656e745f74797065223a227265636f726465642d6f72646572222c226576656e745f7375626a656374223a226f72646572732f37222c22617474656d707473223a312c226576656e745f6964223a2230316132616564392d326632362d376633372d383464382d626163336130643362653865222c2264656c69766572795f6964223a31332c227374617475735f636f6465223a3530337d
789	6	2026-12-25 20:16:48.346794+00	\N	\N	4ffed4e1-ab06-436d-a175-9fb4c9d11d2f	upgraded	1232e9c6-0b55-4652-af7c-0dcd72ac6d57	/outboxd	outboxd.delivery.failed	WebhookSubscription/recorded-failed	\N	\N	\\x7b226572726f72223a224854545020353033205365727669636520556e617661696c61626c65222c226576656e745f74797065223a227265636f726465642d6f72646572222c226576656e745f7375626a656374223a226f72646572732f37222c22617474656d707473223a312c226576656e745f6964223a2230316132616564392d326635392d376561642d623930332d666632333935626632323931222c2264656c69766572795f6964223a31352c227374617475735f636f6465223a3530337d
808	7	2026-12-25 20:16:51.050469+00	\N	\N	61a5798b-c403-4e51-b6b0-27ebb15731a0	upgraded	01a2aed9-5f6a-7e51-b6b0-27ebb15731a0	/upgraded	recorded-order	orders/7	\N	\N	\\x34
\.


--
-- Data for Name: history; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.history (subscription, id, event, created_at, finished_at, started_at, occurred_at, duration_ms, attempts, status_code, failed, lane, type, source, subject, reply) FROM stdin;
5	14	2	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:48.326011+00	\N	2026-12-25 20:16:38.720495+00	\N	1	503	t		recorded-order	/upgraded	orders/7	\N
6	16	1	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:48.333193+00	2026-12-25 20:16:48.316029+00	2026-12-25 20:16:38.694946+00	16	1	200	f		recorded-order	/upgraded	orders/7	\N
8	20	1	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:48.334647+00	2026-12-25 20:16:48.31855+00	2026-12-25 20:16:38.694946+00	15	1	200	f	#orders	recorded-order	/upgraded	orders/7	{"ok":true,"channel":"C0000000000","ts":"1700000000.000100"}
5	13	1	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:48.326011+00	\N	2026-12-25 20:16:38.694946+00	\N	1	503	t		recorded-order	/upgraded	orders/7	\N
5	15	3	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:48.326011+00	\N	2026-12-25 20:16:38.745911+00	\N	1	503	t		recorded-order	/upgraded	orders/7	\N
7	17	1	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:48.339883+00	2026-12-25 20:16:48.316721+00	2026-12-25 20:16:38.694946+00	7	1	200	f		recorded-order	/upgraded	orders/7	\N
7	18	2	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:48.339883+00	2026-12-25 20:16:48.316741+00	2026-12-25 20:16:38.720495+00	18	1	200	f		recorded-order	/upgraded	orders/7	\N
7	19	3	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:48.339883+00	2026-12-25 20:16:48.316753+00	2026-12-25 20:16:38.745911+00	15	1	200	f		recorded-order	/upgraded	orders/7	\N
8	21	2	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:49.322716+00	2026-12-25 20:16:49.320116+00	2026-12-25 20:16:38.720495+00	2	1	200	f	#orders	recorded-order	/upgraded	orders/7	{"ok":true,"channel":"C0000000000","ts":"1700000000.000200"}
8	22	3	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:50.327372+00	2026-12-25 20:16:50.32383+00	2026-12-25 20:16:38.745911+00	2	1	200	f	#orders	recorded-order	/upgraded	orders/7	{"ok":true,"channel":"C0000000000","ts":"1700000000.000300"}
\.


--
-- Data for Name: in_flight; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.in_flight (subscription, fence, deliveries) FROM stdin;
\.


--
-- Data for Name: inbox; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.inbox (event, namespace) FROM stdin;
7	upgraded
\.


--
-- Data for Name: journal; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.journal (seq, event, routed_at, namespace) FROM stdin;
1	1	2026-12-25 20:16:47.831725+00	upgraded
2	2	2026-12-25 20:16:47.831941+00	upgraded
3	3	2026-12-25 20:16:47.83195+00	upgraded
4	4	2026-12-25 20:16:48.374986+00	upgraded
5	5	2026-12-25 20:16:48.375003+00	upgraded
6	6	2026-12-25 20:16:48.375017+00	upgraded
\.


--
-- Data for Name: memos; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.memos (subscription, lane, key, memo, used_at) FROM stdin;
8	#orders	85556765-b566-6cb8-7fdc-7d1d92111fd0	C0000000000 1700000000.000100	2026-12-25 20:16:50.327372+00
\.


--
-- Data for Name: migrations; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.migrations (version, description, installed_on, success, checksum, execution_time) FROM stdin;
1	publishing	2026-12-25 20:16:35.463936+00	t	\\x3455e56737fe185904d5b89f894870c6df3cb8fff38746c3ac2bb700766e68a2774c87c3a2650968e9df0245fa874a5c	21647809
2	subscriptions	2026-12-25 20:16:35.463936+00	t	\\x5689384b9014217366134fac4a1d6cc326c527a26c92ad450adf0e0cf1ba40ea2aac74dd5eb4883e628ace07f1474dae	32682625
3	routing	2026-12-25 20:16:35.463936+00	t	\\x6bb3a63de092672fbcdcca8fde60b9312783a637e9e2178855e2bb6997deac544ce8077680694816b8257163a2f0a411	64504084
4	sending	2026-12-25 20:16:35.463936+00	t	\\xf523460dec95b9a37196f948d5e96811a0a6d8bce65e5f93a8abb74c898a2e544494f2489ee31725968c62e5068006f8	36268861
5	retention	2026-12-25 20:16:35.463936+00	t	\\x31f2dc9a7a85a3efc238978e5be4cf7bf7e711e4765abfcb7e6fd3784ef937dec1cdb318c9d7c73ec095ad26a3673110	7414055
6	channels	2026-12-25 20:16:35.463936+00	t	\\xc86fd5a31e9a65a9588366136917ff2abe1039c706b5a13ac6c26f6d00467acd368a8910826f4002181c85e78f79baa4	6526480
7	api	2026-12-25 20:16:35.463936+00	t	\\x94bc16335fd6eb8f0537faa22fe5ffe826f916c9e4a19cd81c78c3f7c7738fa6c04f0dede22de2be36e19dc3e4ea95d9	16132316
8	event types	2026-12-25 20:16:35.463936+00	t	\\x0ad8c14eef82e6dde01b01d5d5b1ed42d271dd7f7844e2b664ef4c6a34824383e552d4da0e52cdbc6c9c276cfd7e2252	6461007
\.


--
-- Data for Name: owner; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.owner (only_row, install) FROM stdin;
t	f05cbcac-9ba4-4785-97ea-13334a4a4717/upgraded
\.


--
-- Data for Name: progress; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.progress (id, owner, fence, handed_over, finished, delivered, retained, failed, expired, failed_in_a_row, suspensions, suspension, obstacle, last_delivery_at, last_failure, lanes, tally) FROM stdin;
1	\N	1	t	0	0	0	0	0	0	0	\N	\N	\N	\N	{}	\N
3	\N	1	t	0	0	0	0	0	0	0	\N	\N	\N	{"time": "2026-12-25T20:16:48Z", "message": "HTTP 503 Service Unavailable", "statusCode": 503}	{"": {"error": "HTTP 503 Service Unavailable", "refusal": null, "revision": 1798229797718, "next_slot": null, "last_ending": null, "circuit_open": false, "paused_until": null, "order_changes": 0}}	("2026-12-25 20:16:00+00",0,3,68,32)
4	\N	1	t	0	0	0	0	0	0	0	\N	\N	\N	{"time": "2026-12-25T20:16:48Z", "message": "HTTP 503 Service Unavailable", "statusCode": 503}	{"": {"error": "HTTP 503 Service Unavailable", "refusal": null, "revision": 1798229797801, "next_slot": null, "last_ending": null, "circuit_open": false, "paused_until": null, "order_changes": 1}}	("2026-12-25 20:16:00+00",0,1,17,17)
2	\N	1	t	0	0	0	0	0	0	0	\N	\N	\N	\N	{}	\N
7	\N	1	t	3	3	3	0	0	0	0	\N	\N	2026-12-25 20:16:48.339883+00	\N	{"": {"error": null, "refusal": null, "revision": 1798229797994, "next_slot": null, "last_ending": "Delivered", "circuit_open": false, "paused_until": null, "order_changes": 0}}	("2026-12-25 20:16:00+00",3,0,40,18)
5	\N	1	t	3	0	0	3	0	3	0	\N	\N	\N	{"time": "2026-12-25T20:16:48Z", "message": "HTTP 503 Service Unavailable", "statusCode": 503}	{"": {"error": "HTTP 503 Service Unavailable", "refusal": null, "revision": 1798229797867, "next_slot": null, "last_ending": "Failed", "circuit_open": false, "paused_until": null, "order_changes": 0}}	("2026-12-25 20:16:00+00",0,3,239,81)
6	\N	1	t	1	1	1	0	0	0	0	\N	\N	2026-12-25 20:16:48.333193+00	\N	{"": {"error": null, "refusal": null, "revision": 1798229797933, "next_slot": null, "last_ending": "Delivered", "circuit_open": false, "paused_until": null, "order_changes": 0}}	("2026-12-25 20:16:00+00",1,0,16,16)
8	\N	1	t	3	3	3	0	0	0	0	\N	\N	2026-12-25 20:16:50.327372+00	\N	{"#orders": {"error": null, "refusal": null, "revision": 1798229798072, "next_slot": "2026-12-25T20:16:51.326590317Z", "last_ending": "Delivered", "circuit_open": false, "paused_until": null, "order_changes": 1}}	("2026-12-25 20:16:00+00",3,0,19,15)
\.


--
-- Data for Name: publishers; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.publishers (namespace, role) FROM stdin;
upgraded	shop_app
\.


--
-- Data for Name: queue; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.queue (subscription, id, event, created_at, since, due_at, order_key, size, attempts, forgiven, repeated, lane) FROM stdin;
1	1	1	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.694946+00	\N	\N	1	0	0	f	
1	2	2	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.720495+00	\N	\N	1	0	0	f	
1	3	3	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.745911+00	\N	\N	1	0	0	f	
2	4	1	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.694946+00	\N	\N	1	0	0	f	
2	5	2	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.720495+00	\N	\N	1	0	0	f	
2	6	3	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.745911+00	\N	\N	1	0	0	f	
4	11	2	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.720495+00	\N	-2122570015865366498	1	0	0	f	
4	12	3	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.745911+00	\N	-2122570015865366498	1	0	0	f	
4	10	1	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.694946+00	2026-12-25 21:12:10.713387+00	-2122570015865366498	1	1	0	f	
3	9	3	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.745911+00	2026-12-25 21:25:24.947637+00	\N	1	1	0	f	
3	8	2	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.720495+00	2026-12-25 21:21:04.263637+00	\N	1	1	0	f	
3	7	1	2026-12-25 20:16:47.829264+00	2026-12-25 20:16:38.694946+00	2026-12-25 21:14:31.892637+00	\N	1	1	0	f	
\.


--
-- Data for Name: routes; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.routes (id, namespace, kind, name, timeline, order_by, order_changes, behind, queued, dampened, filter_errors, last_filter_error) FROM stdin;
2	upgraded	WebhookSubscription	recorded-held	[{"since": "2026-12-25T20:16:37Z", "start": {"running": [], "next_xid": 755, "last_event": 0, "unseen_xid": 755}, "selection": {"fork": null, "dampen": [], "matches": [{"types": ["recorded-order"]}], "namespaces": ["upgraded"]}, "start_seq": 0, "routed_through": 0}, {"since": null, "start": {"running": [], "next_xid": 802, "last_event": 6, "unseen_xid": 802}, "selection": null, "start_seq": 6, "routed_through": 0}]	\N	0	\N	3	0	0	\N
1	upgraded	WebhookSubscription	recorded-pending	[{"since": "2026-12-25T20:16:37Z", "start": {"running": [], "next_xid": 753, "last_event": 0, "unseen_xid": 753}, "selection": {"fork": null, "dampen": [], "matches": [{"types": ["recorded-order"]}], "namespaces": ["upgraded"]}, "start_seq": 0, "routed_through": 0}]	\N	0	\N	3	0	0	\N
3	upgraded	WebhookSubscription	recorded-retrying	[{"since": "2026-12-25T20:16:37Z", "start": {"running": [], "next_xid": 756, "last_event": 0, "unseen_xid": 756}, "selection": {"fork": null, "dampen": [], "matches": [{"types": ["recorded-order"]}], "namespaces": ["upgraded"]}, "start_seq": 0, "routed_through": 0}]	\N	0	\N	3	0	0	\N
4	upgraded	WebhookSubscription	recorded-ordered	[{"since": "2026-12-25T20:16:37Z", "start": {"running": [], "next_xid": 758, "last_event": 0, "unseen_xid": 758}, "selection": {"fork": null, "dampen": [], "matches": [{"types": ["recorded-order"]}], "namespaces": ["upgraded"]}, "start_seq": 0, "routed_through": 0}]	Subject	1	\N	3	0	0	\N
5	upgraded	WebhookSubscription	recorded-failed	[{"since": "2026-12-25T20:16:37Z", "start": {"running": [], "next_xid": 759, "last_event": 0, "unseen_xid": 759}, "selection": {"fork": null, "dampen": [], "matches": [{"types": ["recorded-order"]}], "namespaces": ["upgraded"]}, "start_seq": 0, "routed_through": 0}]	\N	0	\N	3	0	0	\N
6	upgraded	WebhookSubscription	recorded-dampened	[{"since": "2026-12-25T20:16:37Z", "start": {"running": [], "next_xid": 761, "last_event": 0, "unseen_xid": 761}, "selection": {"fork": null, "dampen": [{"window": "3650d"}], "matches": [{"types": ["recorded-order"]}], "namespaces": ["upgraded"]}, "start_seq": 0, "routed_through": 0}]	\N	0	\N	1	2	0	\N
8	upgraded	SlackRoute	recorded-thread	[{"since": "2026-12-25T20:16:38Z", "start": {"running": [], "next_xid": 764, "last_event": 0, "unseen_xid": 764}, "selection": {"fork": {"routes": [], "fallback": "#orders"}, "dampen": [], "matches": [{"types": ["recorded-order"]}], "namespaces": ["upgraded"]}, "start_seq": 0, "routed_through": 0}]	All	1	\N	3	0	0	\N
7	upgraded	WebhookSubscription	recorded-rotating	[{"since": "2026-12-25T20:16:37Z", "start": {"running": [], "next_xid": 762, "last_event": 0, "unseen_xid": 762}, "selection": {"fork": null, "dampen": [], "matches": [{"types": ["recorded-order"]}], "namespaces": ["upgraded"]}, "start_seq": 0, "routed_through": 0}]	\N	0	\N	3	0	0	\N
\.


--
-- Data for Name: seen_types; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.seen_types (namespace, type, seen_at) FROM stdin;
upgraded	recorded-order	2026-12-25 20:16:47.829264+00
upgraded	outboxd.delivery.failed	2026-12-25 20:16:48.374071+00
\.


--
-- Data for Name: setbacks; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.setbacks (delivery, started_at, duration_ms, status_code, error, reply) FROM stdin;
14	2026-12-25 20:16:48.242924+00	79	503	HTTP 503 Service Unavailable	\N
13	2026-12-25 20:16:48.242897+00	79	503	HTTP 503 Service Unavailable	\N
15	2026-12-25 20:16:48.242928+00	81	503	HTTP 503 Service Unavailable	\N
10	2026-12-25 20:16:48.315286+00	17	503	HTTP 503 Service Unavailable	\N
9	2026-12-25 20:16:48.319524+00	4	503	HTTP 503 Service Unavailable	\N
8	2026-12-25 20:16:48.319518+00	32	503	HTTP 503 Service Unavailable	\N
7	2026-12-25 20:16:48.319488+00	32	503	HTTP 503 Service Unavailable	\N
\.


--
-- Data for Name: subscriptions; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.subscriptions (id, namespace, kind, name, uid, generation, revision, sealed, problem, suspend, deletion_policy, acted, has_generated, deleted_at) FROM stdin;
1	upgraded	WebhookSubscription	recorded-pending	82559e18-e3dc-41d3-85f7-a0fb565f5c3e	1	1798229797562	\\x015ffd2b04c84c65d82ab6a8eba0dc62431c69389b42c4df9b74b0757b121bc79cc8493575a7dc557ac117f886512dfcdead853cd971134ab4c606b91b64ce93a82bd64a1ad455c92c2622443715d4c8cd755d3e2eb69a8b644913d9631adabf4135b2b562befc6bd9218a71eaddd04aa5c795887e819804781c9275f3f739a449301ebe93b79516d243ae1e4119ca5757a81b8bfbf71970fabd271e3f83d1d7da76277518c1b16f48a1b21909b64337c1cb5ac314f7de513d817cf8625aa37da32269818fdc3035cd4eddc2dc1fdc6307d681fd5994f4a0b83b26b9989be95f7bcfc0d2dc7f0667761fe5e4e2918a1673d42a5e3c182b3940c3e9b64b3d9f7228c6e4bba8b7089ca5dd1c10e4feb367c62cca5aacd36db04abd355940966064d12a9e66e682b6503eb111a3337bb4854ed782393d02c09c9a32d987749a01b508996e4c07b026490fb7f8fd9dfeeaa659f5fefb80ac4b40739b2353edeae3c72f2c94f57e1c7dfb349874c60fa32a38c63e0ca729e7228f911b2de1bfd0879501af6ef423dd0cf080c450b9ca9281ab8fc1269a1109d5748bc5d0b720981aeb0dfda8d2850877a786c4876e5b19b376ad3d24490adfab20d4e665eff62be1830bfcd3c6b87eae8cb66949543027b8d70ce1e8bea526f2e8503ae9b6f82c0887989d9bcf123059b70c5069c5d685d9cbbd6307f50c63bbe993615c046817e4a45d639e3e0b334e315894eaabaf4218c087e7b99dd25a3f8585886f1983e456a443cda22d4b8704e4ad07ae196ce9e6d932a29b8cf04c204a27692119d7a51f455353cb4406b979c3c72a7e3648f6605d1af3bd5422780b3bc3f77e6c037c2570fd4445d5f35a687784232af410a9dcc990d94e6354da23864bac716ba1fa	\N	t	Hold	{}	t	\N
3	upgraded	WebhookSubscription	recorded-retrying	20ace0d7-8781-4b77-93b2-2d85670bb31d	1	1798229797718	\\x01c8998086759ef4de0cd809da9d714648b55a4b5d7ed659d73f691f83de534e38f8c5239162edd34579910065dd50c03a7ce6901a3841fcac4049cb7abe16c1256e4fb64333910e0d977ff3a81132147a5d5ceab9aab93cfca7b26aae366d2846bf88e313ec410e3d3f896cd93b8f51f761c68e700fedfd8bcc74784aa70d38db474d1e38fceb6baffe77d21aef01025f1ddd70727b37490ac367d7c6a347f7766ad6d1d9b8929409a155c787ab8cab1fe40bef3d4ae70945b631a3b7318594206f15ad2f6de10bdfd21ae2c4c34100e6e22aca61cdf0771887856e5616533804f475808fef7218cf01edaa755bde8dcd7b62600d313fda4da40d858e085d6e744d6e2aad8219c000882e6d0ca7299cfe0c028883682159febfd10b735df13b5a2cddc59fe9b30f11c3d91082063a07dd720ec2237dd18251fae9b56774e2043aa18bc1d5de167157fc540a1584a4190892dff16f0a27febbccab3d8af3b918a83123fb3d83ffa3abb20c2cbc7b4d8ee6dcfb2e6b4cee1a80ad830d7c8d68944d9efd128e787f11149f96fb88049dfa17186df19c335cb59fe331f733ae72007064b6f13a82d662f060e1c8f40de3e92c5856487ea7f697124e5530f86b2d42e6e0548bb308d6ad7f76eb2ce2615ecb46c93c036fa828a7cba42039830dff23e2cdbdb02e7291b27e7986d2af6fc0fd333b72d1e7e475cd552b100811c451a36fcbde94d3904bcca91bbc3756a6c82be5abd58ef868550dea44cc7d1057c6aca58eaf89ecdf935ef6a532756a50b4bc06be355d41822d1af4ccca8f620181e5e26ff5331263f8a298209ace961700ad98fe50bf913ac1e983d2f531d5f39a6f83ca6e956b9e23ad2370b385bbd9988a2430d50512c467615f4446a7219cf519	\N	f	Hold	{}	t	\N
4	upgraded	WebhookSubscription	recorded-ordered	0a990f16-593e-4ee4-8222-fe3daa451a1c	1	1798229797801	\\x013ce1596df1d814d8e39e6f028656f0c16370745e30a692aa24b0f7fd92886685501c0c58194660fbe4caad50d950aedc4559372969d6074a26e101e4b8f2b99ed71147762419b4a575fcfbd0117e7726c4d100bdbd7be8ebf9023cf7d927fb7363ab7208c6af1ce325ffe855bd30cde79b9d7d80025b903b4cf23c87fabac7d293620d8e3594f68004a182d9028ea2e2d0754700413d57f51b45c78a0be4b000ca3c71cb005950a6d264e8fc48c9e4bfc49a7288b0e995b81bdc1b15e8b21252fea919cd59abe9caadc78cc96eedfafb4506d8ebf2a947218372acac9109d45c0c856a731c0c2bf6df575fa5f8cd5fb96c246b2dc6d84fd1ac22b6e8a06b971278cb0914161aa4164c35b5729dde0c233dc958f062cd648020ca3ebafd678e43d05a8875f3e55afb8bd6bad375d90fb8c48a66ddc47d19bc1e2f38f696f32ef562214a1fd9e91b88fe72046493dc9753a860efc25439380747cb15f8ea793e77a6ef2d817c03a7c1a5635afc94b9d7b90a3c02c388554a7bd7b4fe5cda6079039952205c07dbde25e361224582b059b6f532561822e00e33e2a8e9f0dfd73fab6b930c0fa14dddae895ff1fb0ab32672d2fa95c35e5ef01e221790818e5338c6bf38d1857c420b86dbbdaa6395d981bc1414a6bf24b0bd344099f05fc20e115519de32ab3d99af98cf133985e3baf05f350aaf33e3cf1315eb667293620ed899813566faef1d2393845dd3ed782bcb6abb0932dda205c293fda03570f470f42f22a2f10767fb33af2b37b714ae6a4330fa4c82d38614e84e8e125c2b29b0e7dcf08e5e59c0f15496045c285d381004d5777534be2dcbda3f06982085040cf143886f64f43617b67fc691604fc21f1ca895971bcd6eb02a8c7a38c99e0f42601f1dd90a5d3df5cc3236cf64cf3b33c426c798	\N	f	Hold	{}	t	\N
5	upgraded	WebhookSubscription	recorded-failed	532e4e10-8989-47ed-ba8a-659b0582c563	1	1798229797867	\\x0120813cc3410939524ad968959f50482bf9d2a5f44252b4a2905b7ab0a0480c429ebe880681b34eb93869fb6b132b8b71f1cb435df5303abcf91e5e1be391f496b7f630784d8842b11b763a9512f4c8fda905d2e9d5c0bb1dbdc3e58fa3b28ac4f6f734225dec8b6bbb7db0b58e856ac789efe307760d2befb7025808bfc160fb7b7b9ddabac74ece7e42d7c0c16325017aa63bed78fb021c0cdb8ed1903f2f2e02daa300675d58ccee515387387cb0f9d9053d3888c006345636518837ee4a07d5519e7c65367a0ab9cda446e13643cebb85da6772897385077ffac2ebe6d2ce7dc5db68f524db033133e264060a56c83031f6d3e018dba30b6756c2ad2ba6bbbbaae46493141d01b967c79d355d4f9e9a239abaf222a61f6cd4ae21dbc27a328776ab20db37885f08cda9bb5dc543fbbb5056c2403dde124cf640423e47f48e19dd091efee7ef4f1079dcd2c3a4f6ab6576cb8d27695ceecf390bfbd9cf4bccdd0d63e93ca89df1bb8d23c515836697c9273ea02199515061a3f4b288f44d491268fe6a771389144dd8eda66d8f44a0675373d175a7969bfb581a5fe525c43bb687b2cb466632d6cf87b3b1de9ca61f2652697022d57b62f7a69c141a00061f6bf594332f16c1fada484b97365ac1994a5f092dc694b2df4c0c913bcf43b1f5ec83bce109791acbda3883a343e0de0e1caabd025d96a6da13ce5273484294f58d4d40da4f06828101b3552015630542ae6b06ce58a95b3529d6149e5777ae78b1c5ed358e5019ed5c5ea73621071fe578f2a52c918591393cab8c163d659a42fadd0ac7ff83d3a69cbb38de91bed8ac43f9d5d1e591863bf5621d5ef49565ef7894f6bc4311cc292478ccd4d16c1724c5f02d13a26e66f02c89a425	\N	f	Hold	{}	t	\N
6	upgraded	WebhookSubscription	recorded-dampened	f81167a2-e994-4553-9191-679b93f151f9	1	1798229797933	\\x011baa401ad7c90fac44c040bd33525df07fee12a4c00efb2cb5e1278b16c073dcd119b089ea1e5f700cecafb261a8155697cbf1776461bd0f79a91200dc2741a776a4f271a07c18ab3b27c60b3bf46c0c041889fbb69654b8bf4b0616b0a6ee0deda1670e530213470999b306980b04bb57ad38db2951b9d7305ac53e7712d74bf90d2c736851e94bf826fa5d2cffc7b55fe43048ecd0f9afb0ae786692e41196b27fdd75bdd0d7eee1d812da805347a9ad85ab7cb65bc7254b09b0458f8fd8ef01284483b89acf6c2196628b2fda2c324504c7e734c363c1d4af836b868417e77a6d403934046add5222b31f7c46058d543933b21ffa9d996cfcf47e980234abd5034a8ffa1ba665c18d7644bc2d747392d293384c50e358102306db91ce6d33b4215f45f6afeddf7695b8419c5adc6b7491847afed88325b08e4f23ccad2995fb1369fe6faa465acca8229dd316bb45931509ece907066fb320a34d2733da4edb2c32e08dbf9d3a25a3f0fba5d6cef86dc9e45a965cb535798730ec0e0257ef993cebe1cc835b3db0df72adf42d2fac9ac71c1d718a72152d643a7c37d7e40d54ce9a96adfd1fdf42fe362de93ddaf9ae4b70957f02c2d2dc3195b1883383ed447fe0b28f8e6aa0f50b44871902f5c3575db19807ad7d4e652a823c8a2b25f45327ae4c8ab7ea8d9d0b015925924c92b3cc95398a816edcbbc93202d8ec0d29c4156286290296f70ef9410b1d67d7be8e762f4c3f193988d42a4d61336f07be2ee22f2f70b705c0fab55d7d63fc4f1148a2a0fa6a1aba3a065e59017122004ba6c1df69dc1c730b7ea4361ed7d3474362f3b8082b276d37aabab070ae4e18893af34724a1141dd1ee06d7b59b405cea595b610e4140513e2583ecea7268a902247ec5d619ee30c9b4f5896c7266b6be05d27dbc361e5cf950f367db4a	\N	f	Hold	{}	t	\N
8	upgraded	SlackRoute	recorded-thread	f1addf75-1b76-40e7-8493-d9299bd9fee3	1	1798229798072	\\x0184af97901c3e450a7732e1143c3a92cb5baa0adba643e7866a76f38eb20e7a728ca91ce84629ae50d623a6f589271e678223658989d1499ac0d29874715c86ffc8677242340685da1a888561bcf880a06d367061dba10486b6eca55f650b5da15a0102f7b34d368f6259b732f434c7b5c88c16dbd389eb201058648b52314b78b0b17ffb5374908447e2bd2c5d518420079615858132db20a000affd351284607742665c0fdc870c1c324a8232d1f40da547e4e1f4d11bd96c951b04d55bc5cd37901f4bb2caddd70d4a57d45d69f3ee45ecc56f9ca39d803f1564888b36476544b804ffc3295dd9acadfb26f5bfec71307df0bf9bf258907a0f1b20bf66907840d43498f53573ae06c863337577b2d4630c2af2d045dcfa12038a41d0954472a51f3167d5bd2c1921894badcac5b9b233b7b0b9331f2eeea49c429be4adb48c93332679ddff520ac0138faeccb8d09c76e6522bbbbf10c7fa1e727d56ee1543dcfd84f1ef1ca5ade83b05cfe1766c5d8a66144387bb0dc6d979d96fda7a63625d83b920c506be732aaea8a9111665a229ebb6d152e73810c4a2755251d726e5f896c204b2b6f306549b521a9635f2de432bc1bba83c99f6683935b6e3d63644487a0c8593ef35317cd219d0c788259589c35ac99bf77fd70626e6f2f1c8bd8aeb3994e2aa21bd451661548791afdaa356de1287ebb6239d63cf1e1ff8e1f5dea2083ee542611eb4555d2be449b2ee88566efc96c2	\N	f	Hold	{}	f	\N
7	upgraded	WebhookSubscription	recorded-rotating	437b6d98-3599-4065-8209-6bff22398f8e	1	1798229797995	\\x0183256ddc6ec8ffd66a6b5982228a03d9164331e3289ce45ed1525f4c0a08a1c22932a0467c0ece225d357f6ffb7ef5313fe7390c32b8e53cdbeceb7e9944caf003396aa436392b5eb7a1368dc1983497c9e1c399d722ece6427debfd5464a98d1b84e764e8c518d07202d8741e8ca61a27e54c3c24c72d3e87723323c1d01fb6cdb94986bb0ebf2c106f8b1d5eab5741aec7e09dba6200fe6787c9119357de7c860e6e4ca631bf23fc1853f681207ad562a0edd25e156bdbff6cb02ee3c539f89c71a547882318fed33b546070ecdb6fd625dd747d8ac5148a0001064f643f7818757c26404706b0b0f59bfb8b41165e6aa87f5c4aa80b4e99866031c522c7c58810553f86cbad7024c3b71753eeb9cd6ed6ca5586d788fe496ffad9177ed8690469be2173e9fc59a55f50b4fa719a06e302fcfc809bcf8778fc36e0c4cf401ef737277a56b97928129795874d6323fec28665fd6f3177f2a19a14d03555537f57ded9e55612ef360880afbc1300296809eaf0ec5e78b2664f5a12173de5994dc8235b675a7a36fee13812f1501438d231c6ca99965404bc02c704a182550deb3322cd153418beae0068d7ac0c2b4c10f719de9baa1aa0ef85ff66d3a680db1514bab5921c013a4de4e927b2abd1f5d717bacb968298152336a8179dd9a59fdfe6e098010569fdf1e330861052dcd8c561ee3d83ca4bae230c5c0dae1be4fe9c8ef05a1263169434a31504439e073a8a49dd13006008a8fc6684ba8c1b6b20dbf34d35c90aab6112ba1aaf8164f4ae4cab8883a2b30437461bfa1460a4e251fe74fffdfdd6f45174d3284a25bf4acaa115479f465b2e964eb014f932e58d93eeb82221b4187adc5ce07d9b1698d57c059bd6566ea7de90f50b74a4e908a016fbf06cf52deba3befcf44f761515730b718143b7365be94bd8e272863d52cee685a46a0ab4140db2dcd4951ca866e956a7d0dbb698f8948212ccb5738e89c5b277ff3c29b3f9bd85aec75adbf24d6a7a5468cdbec227c37af1f652c707e2e93fd358d3692ca8b20b5ed9fc1cba974df2374b84c52bf6325b4542e564497c449c5b63f528d19f8fe2603f603f11d2766c31aeda16972c74bafce32686e30ce6701670b25fd3725fc473d96bbaffcd12c590ef0892efb45f9ec4b88c30be9d344e4dd61b77	\N	f	Hold	{}	f	\N
2	upgraded	WebhookSubscription	recorded-held	876d2157-eeca-49a3-9fe4-01ff1f719ab9	1	1798229797638	\\x01c7ec8a00d6f39c1a1ac7f3d49a5b49ba47036b4e30dbc16847dd1cba4d993e036025c9b5ed02578920aaa58515a934c7922f999a137ab2188768b815e6c504cddd3dd619bceb3da283efcd2e3a98a074e3672728689b68bb3d88e4f921b0de61dbd607be975895fc803ba5ba8d19ae113323dfc7b7bc54ec102f3371bbf761d2f0cce3e1bbcdeac5a97f0bc43a1293ba92e8f62d5ac2f8beb05153116721467b0cf7497a5b07a63d8610097fcb69eeeeffb3f32c8d8eb8004a6c06739fe2dcab61584d73f3dc933e85c8e4442ae25cd81bbadcf7496e75f5645f6be633cbcee04802cc5ea22b02f8b2e59e3495db9f6dc2be291c8cb7447c88dc8b940ad5ca9063eb153b740ee6fdf9111c51b983e6e34658fa741d59f6f48f589312d24884ecbe77b05e8a33669366b46d08da70fd1daf6c5bee1ee1ad707794b45c6d59432374ab0b31308c6968427bb57cd49b7de978d279c6d92d5c4cedc8fcca933e4295aa290c061b43b668f5108845de373cb71b74b2042832ac5d5333315b6c782080c98abaee425b0dd63a67fb9fe1b3f2d581cdf06fc1212f3624a42a1d386df212bce5ecc01f38ac9f175852a967394187c2dd8dcfac315129461983037a80966c9dfc040179ca8f16ffc722a907a45469064fda99d7a945a07b2d709e1be99ec9f6241ecd1192dc9abdcaf0ecd99a38cc364942aa2cf0ac393a135501524cebfb35ef8e096767e80409c6cb0670b7f6746291c0fa9f1e54b5abb841c17421448e9713380a0125a979f28cc7b39fcd98ad24ab3ba19c46148c18c4d8492ea26eedcebaf5c012ed06d62534ab1daded0f4933d53b1906ef3aad77a455cc1681ea12f44c49c44b2758c0d06b888610a20fd4efb1a84bc524c2f18097	\N	t	Hold	{}	t	2026-12-25 20:16:50.780399+00
\.


--
-- Data for Name: turn; Type: TABLE DATA; Schema: outbox; Owner: -
--

COPY outbox.turn  FROM stdin;
\.


--
-- Name: changes_seq_seq; Type: SEQUENCE SET; Schema: outbox; Owner: -
--

SELECT pg_catalog.setval('outbox.changes_seq_seq', 12, true);


--
-- Name: event_types_id_seq; Type: SEQUENCE SET; Schema: outbox; Owner: -
--

SELECT pg_catalog.setval('outbox.event_types_id_seq', 1, true);


--
-- Name: events_number_seq; Type: SEQUENCE SET; Schema: outbox; Owner: -
--

SELECT pg_catalog.setval('outbox.events_number_seq', 7, true);


--
-- Name: journal_seq_seq; Type: SEQUENCE SET; Schema: outbox; Owner: -
--

SELECT pg_catalog.setval('outbox.journal_seq_seq', 6, true);


--
-- Name: queue_id_seq; Type: SEQUENCE SET; Schema: outbox; Owner: -
--

SELECT pg_catalog.setval('outbox.queue_id_seq', 22, true);


--
-- Name: routes_id_seq; Type: SEQUENCE SET; Schema: outbox; Owner: -
--

SELECT pg_catalog.setval('outbox.routes_id_seq', 8, true);


--
-- Name: activity activity_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.activity
    ADD CONSTRAINT activity_pkey PRIMARY KEY (subscription, slot);


--
-- Name: changes changes_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.changes
    ADD CONSTRAINT changes_pkey PRIMARY KEY (seq);


--
-- Name: dampers dampers_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.dampers
    ADD CONSTRAINT dampers_pkey PRIMARY KEY (subscription, key);


--
-- Name: discarded discarded_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.discarded
    ADD CONSTRAINT discarded_pkey PRIMARY KEY (subscription);


--
-- Name: dispatchers dispatchers_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.dispatchers
    ADD CONSTRAINT dispatchers_pkey PRIMARY KEY (id);


--
-- Name: event_types event_types_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.event_types
    ADD CONSTRAINT event_types_pkey PRIMARY KEY (id);


--
-- Name: events events_identity; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.events
    ADD CONSTRAINT events_identity UNIQUE (id, source, namespace);


--
-- Name: events events_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (number);


--
-- Name: history history_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.history
    ADD CONSTRAINT history_pkey PRIMARY KEY (subscription, id);


--
-- Name: in_flight in_flight_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.in_flight
    ADD CONSTRAINT in_flight_pkey PRIMARY KEY (subscription);


--
-- Name: inbox inbox_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.inbox
    ADD CONSTRAINT inbox_pkey PRIMARY KEY (event);


--
-- Name: journal journal_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.journal
    ADD CONSTRAINT journal_pkey PRIMARY KEY (seq);


--
-- Name: memos memos_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.memos
    ADD CONSTRAINT memos_pkey PRIMARY KEY (subscription, lane, key);


--
-- Name: migrations migrations_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);


--
-- Name: owner owner_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.owner
    ADD CONSTRAINT owner_pkey PRIMARY KEY (only_row);


--
-- Name: progress progress_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.progress
    ADD CONSTRAINT progress_pkey PRIMARY KEY (id);


--
-- Name: publishers publishers_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.publishers
    ADD CONSTRAINT publishers_pkey PRIMARY KEY (namespace, role);


--
-- Name: queue queue_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.queue
    ADD CONSTRAINT queue_pkey PRIMARY KEY (subscription, lane, id);


--
-- Name: routes routes_identity; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.routes
    ADD CONSTRAINT routes_identity UNIQUE (namespace, kind, name);


--
-- Name: routes routes_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.routes
    ADD CONSTRAINT routes_pkey PRIMARY KEY (id);


--
-- Name: seen_types seen_types_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.seen_types
    ADD CONSTRAINT seen_types_pkey PRIMARY KEY (namespace, type);


--
-- Name: setbacks setbacks_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.setbacks
    ADD CONSTRAINT setbacks_pkey PRIMARY KEY (delivery, started_at);


--
-- Name: subscriptions subscriptions_pkey; Type: CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.subscriptions
    ADD CONSTRAINT subscriptions_pkey PRIMARY KEY (id);


--
-- Name: dampers_expiry; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX dampers_expiry ON outbox.dampers USING btree (expires_at);


--
-- Name: event_types_type; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX event_types_type ON outbox.event_types USING btree (namespace, type, id);


--
-- Name: history_event; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX history_event ON outbox.history USING btree (event);


--
-- Name: history_failed; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX history_failed ON outbox.history USING btree (subscription, id) WHERE failed;


--
-- Name: journal_namespace; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX journal_namespace ON outbox.journal USING btree (namespace, seq);


--
-- Name: memos_use; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX memos_use ON outbox.memos USING btree (used_at);


--
-- Name: progress_owner; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX progress_owner ON outbox.progress USING btree (owner);


--
-- Name: queue_due; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX queue_due ON outbox.queue USING btree (subscription, lane, due_at) WHERE (due_at IS NOT NULL);


--
-- Name: queue_event; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX queue_event ON outbox.queue USING btree (event);


--
-- Name: queue_order; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX queue_order ON outbox.queue USING btree (subscription, lane, order_key, id) WHERE (order_key IS NOT NULL);


--
-- Name: queue_retrying; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX queue_retrying ON outbox.queue USING btree (subscription, lane, attempts, due_at) WHERE (attempts > forgiven);


--
-- Name: routes_behind; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX routes_behind ON outbox.routes USING btree (behind) WHERE (behind IS NOT NULL);


--
-- Name: seen_types_age; Type: INDEX; Schema: outbox; Owner: -
--

CREATE INDEX seen_types_age ON outbox.seen_types USING btree (seen_at);


--
-- Name: activity activity_subscription_fkey; Type: FK CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.activity
    ADD CONSTRAINT activity_subscription_fkey FOREIGN KEY (subscription) REFERENCES outbox.routes(id) ON DELETE CASCADE;


--
-- Name: in_flight in_flight_subscription_fkey; Type: FK CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.in_flight
    ADD CONSTRAINT in_flight_subscription_fkey FOREIGN KEY (subscription) REFERENCES outbox.routes(id) ON DELETE CASCADE;


--
-- Name: memos memos_subscription_fkey; Type: FK CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.memos
    ADD CONSTRAINT memos_subscription_fkey FOREIGN KEY (subscription) REFERENCES outbox.routes(id) ON DELETE CASCADE;


--
-- Name: progress progress_id_fkey; Type: FK CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.progress
    ADD CONSTRAINT progress_id_fkey FOREIGN KEY (id) REFERENCES outbox.routes(id) ON DELETE CASCADE;


--
-- Name: progress progress_owner_fkey; Type: FK CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.progress
    ADD CONSTRAINT progress_owner_fkey FOREIGN KEY (owner) REFERENCES outbox.dispatchers(id) ON DELETE SET NULL;


--
-- Name: subscriptions subscriptions_id_fkey; Type: FK CONSTRAINT; Schema: outbox; Owner: -
--

ALTER TABLE ONLY outbox.subscriptions
    ADD CONSTRAINT subscriptions_id_fkey FOREIGN KEY (id) REFERENCES outbox.routes(id) ON DELETE CASCADE;


--
-- Name: SCHEMA outbox; Type: ACL; Schema: -; Owner: -
--

GRANT USAGE ON SCHEMA outbox TO shop_app;


--
-- Name: FUNCTION add_to_journal(events bigint[], namespaces text[]); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.add_to_journal(events bigint[], namespaces text[]) FROM PUBLIC;


--
-- Name: FUNCTION add_to_tally(for_subscription bigint, so_far outbox.tally, succeeded_ms integer[], failed_ms integer[]); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.add_to_tally(for_subscription bigint, so_far outbox.tally, succeeded_ms integer[], failed_ms integer[]) FROM PUBLIC;


--
-- Name: FUNCTION announce(subscription bigint, type text, data json); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.announce(subscription bigint, type text, data json) FROM PUBLIC;


--
-- Name: FUNCTION attributes_of(event bigint); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.attributes_of(event bigint) FROM PUBLIC;


--
-- Name: FUNCTION backlog(for_subscription bigint, pending bigint, OUT oldest timestamp with time zone, OUT retrying boolean); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.backlog(for_subscription bigint, pending bigint, OUT oldest timestamp with time zone, OUT retrying boolean) FROM PUBLIC;


--
-- Name: FUNCTION boundary(OUT last_event bigint, OUT running bigint[], OUT unseen_xid bigint, OUT next_xid bigint); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.boundary(OUT last_event bigint, OUT running bigint[], OUT unseen_xid bigint, OUT next_xid bigint) FROM PUBLIC;


--
-- Name: FUNCTION busy_lanes(for_subscription bigint); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.busy_lanes(for_subscription bigint) FROM PUBLIC;


--
-- Name: FUNCTION changes_after(seen bigint); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.changes_after(seen bigint) FROM PUBLIC;


--
-- Name: FUNCTION check_attribute(name text, value text, max_bytes integer); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.check_attribute(name text, value text, max_bytes integer) FROM PUBLIC;


--
-- Name: FUNCTION check_event(type text, data text, subject text, source text, id text); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.check_event(type text, data text, subject text, source text, id text) FROM PUBLIC;


--
-- Name: FUNCTION check_namespace(namespace text); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.check_namespace(namespace text) FROM PUBLIC;


--
-- Name: FUNCTION check_publisher(caller name, namespace text); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.check_publisher(caller name, namespace text) FROM PUBLIC;


--
-- Name: FUNCTION checked_extensions(extensions jsonb); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.checked_extensions(extensions jsonb) FROM PUBLIC;


--
-- Name: FUNCTION discover(lows bigint[], highs bigint[], most integer, OUT events bigint[], OUT namespaces text[], OUT running bigint[], OUT unseen_xid bigint, OUT next_xid bigint, OUT last_change bigint, OUT snapshot text); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.discover(lows bigint[], highs bigint[], most integer, OUT events bigint[], OUT namespaces text[], OUT running bigint[], OUT unseen_xid bigint, OUT next_xid bigint, OUT last_change bigint, OUT snapshot text) FROM PUBLIC;


--
-- Name: FUNCTION enqueue(origin uuid, subscriptions bigint[], lanes text[], events bigint[], sizes integer[], sinces timestamp with time zone[], order_bys text[], repeated boolean); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.enqueue(origin uuid, subscriptions bigint[], lanes text[], events bigint[], sizes integer[], sinces timestamp with time zone[], order_bys text[], repeated boolean) FROM PUBLIC;


--
-- Name: FUNCTION erase_events(of_namespace text, most integer, OUT erased integer, OUT touched bigint[]); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.erase_events(of_namespace text, most integer, OUT erased integer, OUT touched bigint[]) FROM PUBLIC;


--
-- Name: FUNCTION grant_publisher(role text, namespace text); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.grant_publisher(role text, namespace text) FROM PUBLIC;


--
-- Name: FUNCTION hasten(for_subscription bigint, for_lane text, most integer); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.hasten(for_subscription bigint, for_lane text, most integer) FROM PUBLIC;


--
-- Name: FUNCTION holds_back(q outbox.queue); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.holds_back(q outbox.queue) FROM PUBLIC;


--
-- Name: FUNCTION is_next(q outbox.queue); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.is_next(q outbox.queue) FROM PUBLIC;


--
-- Name: FUNCTION list_due(for_subscription bigint, for_lane text, held bigint[], most integer); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.list_due(for_subscription bigint, for_lane text, held bigint[], most integer) FROM PUBLIC;


--
-- Name: FUNCTION list_fresh(for_subscription bigint, for_lane text, after_id bigint, most integer); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.list_fresh(for_subscription bigint, for_lane text, after_id bigint, most integer) FROM PUBLIC;


--
-- Name: FUNCTION list_heads(for_subscription bigint, for_lane text, keys bigint[]); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.list_heads(for_subscription bigint, for_lane text, keys bigint[]) FROM PUBLIC;


--
-- Name: FUNCTION list_probe(for_subscription bigint, for_lane text); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.list_probe(for_subscription bigint, for_lane text) FROM PUBLIC;


--
-- Name: FUNCTION next_due_ms(for_subscription bigint, for_lane text, held bigint[]); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.next_due_ms(for_subscription bigint, for_lane text, held bigint[]) FROM PUBLIC;


--
-- Name: FUNCTION order_key(order_by text, event bigint); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.order_key(order_by text, event bigint) FROM PUBLIC;


--
-- Name: FUNCTION pin_plans(VARIADIC functions text[]); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.pin_plans(VARIADIC functions text[]) FROM PUBLIC;


--
-- Name: FUNCTION prune_discarded(most integer); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.prune_discarded(most integer) FROM PUBLIC;


--
-- Name: FUNCTION prune_history(after_event bigint, most integer); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.prune_history(after_event bigint, most integer) FROM PUBLIC;


--
-- Name: FUNCTION prune_journal(after_seq bigint, most integer, older_than interval, retain interval, retain_undelivered interval, OUT last_seq bigint, OUT touched bigint[]); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.prune_journal(after_seq bigint, most integer, older_than interval, retain interval, retain_undelivered interval, OUT last_seq bigint, OUT touched bigint[]) FROM PUBLIC;


--
-- Name: FUNCTION publish(namespace text, type text, data text, subject text, source text, id text, extensions jsonb, occurred_at timestamp with time zone, deliver_after timestamp with time zone); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.publish(namespace text, type text, data text, subject text, source text, id text, extensions jsonb, occurred_at timestamp with time zone, deliver_after timestamp with time zone) FROM PUBLIC;
GRANT ALL ON FUNCTION outbox.publish(namespace text, type text, data text, subject text, source text, id text, extensions jsonb, occurred_at timestamp with time zone, deliver_after timestamp with time zone) TO shop_app;


--
-- Name: FUNCTION publish(namespace text, type text, data json, subject text, source text, id text, extensions jsonb, occurred_at timestamp with time zone, deliver_after timestamp with time zone); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.publish(namespace text, type text, data json, subject text, source text, id text, extensions jsonb, occurred_at timestamp with time zone, deliver_after timestamp with time zone) FROM PUBLIC;
GRANT ALL ON FUNCTION outbox.publish(namespace text, type text, data json, subject text, source text, id text, extensions jsonb, occurred_at timestamp with time zone, deliver_after timestamp with time zone) TO shop_app;


--
-- Name: FUNCTION publish(namespace text, type text, data jsonb, subject text, source text, id text, extensions jsonb, occurred_at timestamp with time zone, deliver_after timestamp with time zone); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.publish(namespace text, type text, data jsonb, subject text, source text, id text, extensions jsonb, occurred_at timestamp with time zone, deliver_after timestamp with time zone) FROM PUBLIC;
GRANT ALL ON FUNCTION outbox.publish(namespace text, type text, data jsonb, subject text, source text, id text, extensions jsonb, occurred_at timestamp with time zone, deliver_after timestamp with time zone) TO shop_app;


--
-- Name: FUNCTION publish_checked(salts uuid[], namespaces text[], ids text[], sources text[], types text[], subjects text[], extension_sets jsonb[], content_types text[], payloads bytea[], times timestamp with time zone[], delays timestamp with time zone[]); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.publish_checked(salts uuid[], namespaces text[], ids text[], sources text[], types text[], subjects text[], extension_sets jsonb[], content_types text[], payloads bytea[], times timestamp with time zone[], delays timestamp with time zone[]) FROM PUBLIC;


--
-- Name: FUNCTION publish_functions(); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.publish_functions() FROM PUBLIC;


--
-- Name: FUNCTION purge(for_subscription bigint, status text, last_id bigint, most integer); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.purge(for_subscription bigint, status text, last_id bigint, most integer) FROM PUBLIC;


--
-- Name: FUNCTION read_events(numbers bigint[], largest integer); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.read_events(numbers bigint[], largest integer) FROM PUBLIC;


--
-- Name: FUNCTION record(for_subscription bigint, with_fence bigint, for_lane text, ids bigint[], starts timestamp with time zone[], durations_ms integer[], status_codes smallint[], replies text[], lows bigint[], highs bigint[], report jsonb); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.record(for_subscription bigint, with_fence bigint, for_lane text, ids bigint[], starts timestamp with time zone[], durations_ms integer[], status_codes smallint[], replies text[], lows bigint[], highs bigint[], report jsonb) FROM PUBLIC;


--
-- Name: FUNCTION record_setback(for_subscription bigint, for_lane text, setback jsonb); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.record_setback(for_subscription bigint, for_lane text, setback jsonb) FROM PUBLIC;


--
-- Name: FUNCTION refuse(problem text); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.refuse(problem text) FROM PUBLIC;


--
-- Name: FUNCTION rekey(for_subscription bigint, for_lane text, order_by text, after_id bigint, most integer); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.rekey(for_subscription bigint, for_lane text, order_by text, after_id bigint, most integer) FROM PUBLIC;


--
-- Name: FUNCTION remove_deliveries(events bigint[], delivered_before timestamp with time zone, undelivered_before timestamp with time zone); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.remove_deliveries(events bigint[], delivered_before timestamp with time zone, undelivered_before timestamp with time zone) FROM PUBLIC;


--
-- Name: FUNCTION requeue(for_subscription bigint, ids bigint[]); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.requeue(for_subscription bigint, ids bigint[]) FROM PUBLIC;


--
-- Name: FUNCTION reroute(for_subscription bigint, delivery bigint, from_lane text, lanes text[]); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.reroute(for_subscription bigint, delivery bigint, from_lane text, lanes text[]) FROM PUBLIC;


--
-- Name: FUNCTION revoke_publisher(role text, namespace text); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.revoke_publisher(role text, namespace text) FROM PUBLIC;


--
-- Name: FUNCTION route(origin uuid, subscriptions bigint[], lanes text[], events bigint[], sizes integer[], sinces timestamp with time zone[], order_bys text[], seen bigint, taken bigint[], namespaces text[]); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.route(origin uuid, subscriptions bigint[], lanes text[], events bigint[], sizes integer[], sinces timestamp with time zone[], order_bys text[], seen bigint, taken bigint[], namespaces text[]) FROM PUBLIC;


--
-- Name: FUNCTION seq_before(moment timestamp with time zone); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.seq_before(moment timestamp with time zone) FROM PUBLIC;


--
-- Name: FUNCTION ticket_for(q outbox.queue); Type: ACL; Schema: outbox; Owner: -
--

REVOKE ALL ON FUNCTION outbox.ticket_for(q outbox.queue) FROM PUBLIC;


--
-- PostgreSQL database dump complete
--
