-- Most deliveries succeed at their first attempt, and come in numbers. A row for each, with its index entries, would cost the
-- database more than all else that it does for them. So deliveries that are routed together share a row of `queue_bundles`, and
-- those that are recorded together share one of `history_bundles`.
--
-- A pending delivery that needs anything but a first attempt, such as a retry, an order key or cancelling, is first moved to the
-- queue, with the same id. Whoever changes a pending bundle holds the lock on its subscription's `progress` row.

-- Returns ids or event numbers as ranges, to compare with a bundle's, or NULL if there are none. The highest bigint is left out,
-- because no range can hold it.
CREATE OR REPLACE FUNCTION outbox.as_ranges(numbers bigint[]) RETURNS int8multirange LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (SELECT range_agg(int8range(number, number, '[]')) FROM unnest(numbers) AS number WHERE number < 9223372036854775807);
END $$;

-- Takes the deliveries with these ids out of a subscription's bundles. Returns each bundle that had any, with those as `taken`.
CREATE OR REPLACE FUNCTION outbox.take_bundled(for_subscription bigint, ids int8multirange)
RETURNS TABLE (taken int8multirange, first_id bigint, created_at timestamptz, events bigint[], sizes integer[], sinces timestamptz[])
LANGUAGE plpgsql AS $$
DECLARE
    b record;
BEGIN
    -- No bundle has more than 512 ids, which bounds the search.
    FOR b IN
        SELECT ctid, * FROM outbox.queue_bundles
        WHERE subscription = for_subscription AND last_id BETWEEN lower(ids) AND upper(ids) + 512 AND remaining && ids
    LOOP
        -- Slicing reads an array that is stored apart from its row. Otherwise each subscript of the caller's would do so.
        RETURN QUERY SELECT b.remaining * ids, b.first_id, b.created_at, b.events[:], b.sizes[:], b.sinces[:];
        IF b.remaining <@ ids THEN
            DELETE FROM outbox.queue_bundles WHERE ctid = b.ctid;
        ELSE
            UPDATE outbox.queue_bundles SET remaining = remaining - ids WHERE ctid = b.ctid;
        END IF;
    END LOOP;
END $$;

-- Moves those of a subscription's deliveries `ids` that are in bundles to the queue.
CREATE OR REPLACE FUNCTION outbox.unbundle(for_subscription bigint, ids bigint[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO outbox.queue (subscription, lane, id, event, created_at, since, size)
    SELECT for_subscription, '', id, events[id - first_id + 1], created_at, sinces[id - first_id + 1], sizes[id - first_id + 1]
    FROM outbox.take_bundled(for_subscription, outbox.as_ranges(ids)),
        unnest(taken) AS run, generate_series(lower(run), upper(run) - 1) AS id;
END $$;

-- Returns an event's pending deliveries, from the queue and from bundles.
CREATE OR REPLACE FUNCTION outbox.pending_of(for_event bigint) RETURNS TABLE (subscription bigint, id bigint, lane text, since timestamptz)
LANGUAGE sql STABLE AS $$
    SELECT subscription, id, lane, since FROM outbox.queue WHERE event = for_event
    UNION ALL
    SELECT subscription, first_id + place - 1, '', sinces[place] FROM outbox.queue_bundles, array_position(events, for_event) AS place
    WHERE event_range @> for_event AND remaining @> first_id + place - 1
$$;

-- Returns an event's finished deliveries, from the history and from bundles.
CREATE OR REPLACE FUNCTION outbox.finished_of(for_event bigint)
RETURNS TABLE (subscription bigint, lane text, failed boolean, finished_at timestamptz) LANGUAGE sql STABLE AS $$
    SELECT subscription, lane, failed, finished_at FROM outbox.history WHERE event = for_event
    UNION ALL
    SELECT subscription, '', false, finished_at FROM outbox.history_bundles, unnest(array_positions(events, for_event))
    WHERE event_range @> for_event
$$;

-- Returns the bundles of the history that have a delivery of any of some events.
CREATE OR REPLACE FUNCTION outbox.history_bundles_of(for_events bigint[]) RETURNS TABLE (subscription bigint, last_id bigint)
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    numbers int8multirange := outbox.as_ranges(for_events);
BEGIN
    RETURN QUERY SELECT b.subscription, b.last_id FROM outbox.history_bundles b WHERE event_range && numbers AND numbers @> ANY (events);
END $$;

-- Returns a finished delivery, if there is one with this id.
CREATE OR REPLACE FUNCTION outbox.find_finished(for_subscription bigint, delivery bigint) RETURNS SETOF outbox.history
LANGUAGE sql STABLE AS $$
    SELECT * FROM outbox.history WHERE subscription = for_subscription AND id = delivery
    UNION ALL
    SELECT subscription, id, event, created_at, finished_at, started_at, occurred_at, duration_ms, attempts, status_code, failed, lane,
        type, source, subject, reply, redelivery_salt, webhook_id_prefix, batch_salt
    FROM outbox.history_bundled WHERE subscription = for_subscription AND id = delivery AND last_id = (
        SELECT min(last_id) FROM outbox.history_bundles WHERE subscription = for_subscription AND last_id >= delivery
    )
$$;

-- Returns an array without the elements at some places.
CREATE OR REPLACE FUNCTION outbox.without_places(elements anyarray, places integer[]) RETURNS anyarray LANGUAGE sql IMMUTABLE AS $$
    SELECT ARRAY(SELECT element FROM unnest(elements) WITH ORDINALITY AS every (element, place) WHERE place <> ALL (places))
$$;

-- Removes the deliveries `wanted` from one bundle of the history, or all of them if that is NULL. Returns the ids of those removed.
-- The caller corrects the counts.
CREATE OR REPLACE FUNCTION outbox.remove_from_history_bundle(for_subscription bigint, bundle bigint, wanted bigint[])
RETURNS SETOF bigint LANGUAGE plpgsql AS $$
DECLARE
    before  bigint[] := (SELECT ids FROM outbox.history_bundles WHERE subscription = for_subscription AND last_id = bundle FOR UPDATE);
    removed bigint[] := before;
    places  integer[];
BEGIN
    IF wanted IS NOT NULL THEN
        SELECT array_agg(id), array_agg(place) INTO removed, places
        FROM unnest(before) WITH ORDINALITY AS every (id, place) WHERE id = ANY (wanted);
    END IF;
    IF removed = before THEN
        DELETE FROM outbox.history_bundles WHERE subscription = for_subscription AND last_id = bundle;
    ELSIF removed IS NOT NULL THEN
        UPDATE outbox.history_bundles SET
            count = count - cardinality(places),
            ids = outbox.without_places(ids, places),
            events = outbox.without_places(events, places),
            created_ats = outbox.without_places(created_ats, places),
            started_ats = outbox.without_places(started_ats, places),
            occurred_ats = outbox.without_places(occurred_ats, places),
            durations_ms = outbox.without_places(durations_ms, places),
            attempt_counts = outbox.without_places(attempt_counts, places),
            status_codes = outbox.without_places(status_codes, places),
            types = outbox.without_places(types, places),
            sources = outbox.without_places(sources, places),
            subjects = outbox.without_places(subjects, places),
            replies = outbox.without_places(replies, places),
            redelivery_salts = outbox.without_places(redelivery_salts, places),
            webhook_id_prefixes = outbox.without_places(webhook_id_prefixes, places),
            batch_salts = outbox.without_places(batch_salts, places)
        WHERE subscription = for_subscription AND last_id = bundle;
    END IF;
    RETURN QUERY SELECT unnest(removed);
END $$;
