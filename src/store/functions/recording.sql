-- Recording attempts, which moves deliveries from the queue and from bundles to the history.

-- Records one attempt that did not succeed, and returns 'failed' or 'pending', or NULL if there was nothing to do:
-- the delivery was purged, or this is the repeat of a call whose answer was lost.
CREATE OR REPLACE FUNCTION outbox.record_setback(for_subscription bigint, for_lane text, setback jsonb) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    attempt  outbox.setbacks := jsonb_populate_record(NULL::outbox.setbacks, setback);
    cost     integer := (setback -> 'counted')::boolean::integer;
    in_batch uuid := setback ->> 'batch_salt';
    q        outbox.queue;
BEGIN
    SELECT * INTO q FROM outbox.queue WHERE subscription = for_subscription AND lane = for_lane AND id = attempt.delivery
    FOR UPDATE;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    INSERT INTO outbox.setbacks SELECT attempt.* ON CONFLICT DO NOTHING;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    -- Only a delivery's last 50 attempts are kept. There could otherwise be any number, because an attempt that the
    -- receiver answers by asking for a pause does not count against `maxAttempts`.
    DELETE FROM outbox.setbacks WHERE delivery = q.id AND started_at <= (
        SELECT started_at FROM outbox.setbacks WHERE delivery = q.id ORDER BY started_at DESC OFFSET 50 LIMIT 1
    );
    IF setback ->> 'retry_in_ms' IS NOT NULL THEN
        UPDATE outbox.queue
        SET attempts = attempts + cost, due_at = now() + (setback -> 'retry_in_ms')::bigint * interval '1ms', batch_salt = in_batch
        WHERE subscription = for_subscription AND lane = for_lane AND id = q.id;
        RETURN 'pending';
    END IF;

    DELETE FROM outbox.queue WHERE subscription = for_subscription AND lane = for_lane AND id = q.id;
    INSERT INTO outbox.history (
        subscription, id, event, created_at, finished_at, attempts, status_code, failed, lane, occurred_at, type, source, subject,
        redelivery_salt, batch_salt, webhook_id_prefix
    )
    SELECT q.subscription, q.id, q.event, q.created_at, clock_timestamp(), q.attempts + cost, attempt.status_code, true, q.lane,
        about.occurred_at, about.type, about.source, about.subject, q.redelivery_salt, in_batch,
        substring(outbox.webhook_id(s.kind, s.namespace, s.name, coalesce(in_batch, q.redelivery_salt, about.salt)) FOR 4)
    FROM (SELECT) one LEFT JOIN outbox.attributes_of(q.event) about ON true LEFT JOIN outbox.subscriptions s ON s.id = for_subscription;
    -- This notice quotes the event. Its `event_` fields let it be found and erased along with the event.
    PERFORM outbox.announce(for_subscription, 'outboxd.delivery.failed', json_build_object(
        'error', attempt.error, 'event_type', e.type, 'event_subject', e.subject, 'channel', nullif(q.lane, ''),
        'attempts', q.attempts + cost, 'event_id', e.id, 'delivery_id', q.id, 'status_code', attempt.status_code,
        'event_source', e.source, 'event_customer', e.extensions ->> 'customer',
        'event_namespace', nullif(e.namespace, (SELECT r.namespace FROM outbox.routes r WHERE r.id = for_subscription))))
    FROM outbox.events e WHERE e.number = q.event AND NOT starts_with(e.type, 'outboxd.');
    RETURN 'failed';
END $$;

-- Ends a pending delivery as failed, without a request. Returns false if it is not pending.
CREATE OR REPLACE FUNCTION outbox.give_up(for_subscription bigint, for_lane text, delivery bigint, why text) RETURNS boolean
LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    PERFORM outbox.lock_progress(for_subscription);
    PERFORM outbox.unbundle(for_subscription, ARRAY[delivery]);
    UPDATE outbox.progress SET finished = finished + 1, failed = failed + 1
    WHERE id = for_subscription AND 'failed' = (SELECT outbox.record_setback(for_subscription, for_lane, jsonb_build_object(
        'delivery', delivery, 'started_at', clock_timestamp(), 'duration_ms', 0, 'counted', false, 'error', why)));
    RETURN FOUND;
END $$;

-- Returns a subscription's tally for the current minute, with some attempts added. If `so_far` is for an earlier
-- minute, it is first saved in `activity`, which is a ring with one slot for each minute of the hour.
CREATE OR REPLACE FUNCTION outbox.add_to_tally(for_subscription bigint, so_far outbox.tally, succeeded_ms integer[], failed_ms integer[])
RETURNS outbox.tally LANGUAGE plpgsql AS $$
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

-- Moves a lane's successful deliveries to the history, and returns how many of them were still pending. The caller holds the lock
-- on the subscription's `progress` row.
--
-- `ids` are the deliveries in ascending order. `lows` and `highs` give the same ids again, as the bounds of runs of consecutive
-- ids. The arrays from `starts` to `id_prefixes` describe their attempts, and the last two of those may be empty. The last four
-- have their events' attributes. Where the type is missing, they are read from the event, and no bundle is made.
CREATE OR REPLACE FUNCTION outbox.record_successes(
    for_subscription bigint, for_lane text, recorded_at timestamptz, ids bigint[], lows bigint[], highs bigint[],
    starts timestamptz[], durations_ms integer[], status_codes smallint[], replies text[], batch_salts uuid[], id_prefixes integer[],
    occurred_ats timestamptz[], types text[], sources text[], subjects text[]
) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    total       integer := cardinality(ids);
    sent_ids    int8multirange := (SELECT range_agg(int8range(low, high, '[]')) FROM unnest(lows, highs) AS run (low, high));
    -- These describe the deliveries that were still pending.
    found_ids   bigint[];
    events      bigint[];
    created_ats timestamptz[];
    counts      integer[];
    salts       uuid[];
    any_repeats boolean;
    -- This many of them become rows, and the rest bundles.
    as_rows     integer;
    stop        integer;
BEGIN
    -- Each run of ids costs one descent of the index. With `id = ANY`, a planner that believes the queue to be short
    -- would read the whole lane. The ctids stay valid, because everything else that moves a row in flight takes the
    -- same lock on `progress`.
    WITH unqueued AS (
        DELETE FROM outbox.queue WHERE ctid = ANY (ARRAY(
            SELECT place FROM unnest(lows, highs) AS run (low, high), LATERAL (
                SELECT ctid AS place FROM outbox.queue
                WHERE subscription = for_subscription AND lane = for_lane AND id BETWEEN low AND high OFFSET 0
            ) found
        ))
        RETURNING id, event, created_at, attempts + 1 AS count, redelivery_salt, repeated
    )
    SELECT array_agg(id), array_agg(event), array_agg(created_at), array_agg(count), array_agg(redelivery_salt), bool_or(repeated)
    INTO found_ids, events, created_ats, counts, salts, any_repeats
    FROM (
        SELECT * FROM unqueued
        UNION ALL
        SELECT id, b.events[id - first_id + 1], created_at, 1, NULL, false
        FROM outbox.take_bundled(for_subscription, sent_ids) b, LATERAL (
            SELECT generate_series(lower(run), upper(run) - 1) AS id FROM (SELECT unnest(taken) AS run) runs
        ) each_id
        ORDER BY id
    ) every;
    as_rows := coalesce(cardinality(found_ids), 0);

    -- A bundle is made of slices of the arguments, which fit only if every delivery was found. Fewer than eight are cheaper as rows.
    -- Only ids above the last bundle's can be bundled, since bundles must not overlap. So a test delivery, which is `repeated` and
    -- overtakes the backlog, would keep the whole backlog out of bundles if it were in one.
    IF as_rows = total AND total >= 8 AND for_lane = '' AND NOT any_repeats
        AND cardinality(types) = total AND array_position(types, NULL) IS NULL
    THEN
        SELECT width_bucket(coalesce(max(b.last_id), 0), record_successes.ids) INTO as_rows
        FROM outbox.history_bundles b WHERE subscription = for_subscription;
        as_rows := CASE WHEN total - as_rows >= 8 THEN as_rows ELSE total END;
        FOR start IN as_rows + 1 .. total BY 500 LOOP
            stop := least(start + 499, total);
            INSERT INTO outbox.history_bundles
            SELECT for_subscription, ids[start], ids[stop], recorded_at, stop - start + 1, int8range(min(event), max(event), '[]'),
                ids[start:stop], events[start:stop], created_ats[start:stop], starts[start:stop], occurred_ats[start:stop], durations_ms[start:stop],
                counts[start:stop], status_codes[start:stop], types[start:stop], sources[start:stop], subjects[start:stop], replies[start:stop],
                salts[start:stop], id_prefixes[start:stop], batch_salts[start:stop]
            FROM (SELECT unnest(events[start:stop]) AS event) numbers;
        END LOOP;
    END IF;

    IF as_rows > 0 THEN
        -- width_bucket finds a delivery's place in the arguments by binary search, which avoids a join that could be badly planned.
        INSERT INTO outbox.history (
            subscription, id, event, created_at, finished_at, started_at, occurred_at, duration_ms, attempts, status_code, failed, lane,
            type, source, subject, reply, redelivery_salt, webhook_id_prefix, batch_salt
        )
        SELECT for_subscription, ids[i], events[place], created_ats[place], recorded_at, starts[i],
            coalesce(occurred_ats[i], about.occurred_at), durations_ms[i], counts[place], status_codes[i], false, for_lane,
            coalesce(types[i], about.type), coalesce(sources[i], about.source), coalesce(subjects[i], about.subject), replies[i],
            salts[place], int4send(id_prefixes[i]), batch_salts[i]
        FROM (SELECT place, width_bucket(found_ids[place], ids) AS i FROM generate_series(1, as_rows) AS place OFFSET 0) sent
            LEFT JOIN LATERAL (SELECT * FROM outbox.attributes_of(events[place]) WHERE types[i] IS NULL OFFSET 0) about ON true;
    END IF;
    RETURN coalesce(cardinality(found_ids), 0);
END $$;

-- Records a batch of one lane's results, all or nothing. Returns false, having done nothing, if the lease has moved.
-- The arrays describe the successful deliveries, as for `record_successes`.
--
-- A dispatcher repeats a call whose answer was lost, and one copy may even arrive after the next call. So under one
-- lease, a report is ignored unless its `serial` is higher than the last one recorded for the lane. The previous
-- release sends no serial, so its repeats are recognised by a hash of the call.
CREATE OR REPLACE FUNCTION outbox.record(
    for_subscription bigint, with_fence bigint, for_lane text,
    ids bigint[], lows bigint[], highs bigint[], starts timestamptz[], durations_ms integer[], status_codes smallint[], replies text[],
    batch_salts uuid[], id_prefixes integer[], occurred_ats timestamptz[], types text[], sources text[], subjects text[], report jsonb
) RETURNS boolean LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    progress_row  tid := outbox.lock_progress(for_subscription);
    -- The clock is read after the lock is taken, which `outbox.bound` relies on.
    recorded_at   timestamptz := clock_timestamp();
    serial        jsonb := jsonb_build_array(with_fence, report -> 'serial');
    hash          jsonb := CASE WHEN NOT report ? 'serial' THEN to_jsonb(hashtextextended(concat(with_fence, ids, report), 0)) END;
    has_lease     boolean;
    is_repeat     boolean;
    was_suspended boolean;
    suspends      boolean;
    succeeded     bigint;
    gave_up       bigint := 0;
    failed_ms     integer[] := '{}';
BEGIN
    SELECT fence = with_fence AND owner IS NOT NULL, suspension IS NOT NULL,
        CASE WHEN hash IS NULL THEN serial <= lanes -> for_lane -> 'recorded' ELSE hash = lanes -> for_lane -> 'recorded' END
    INTO has_lease, was_suspended, is_repeat FROM outbox.progress WHERE ctid = progress_row;
    IF has_lease IS NOT TRUE THEN
        RETURN false;
    ELSIF is_repeat THEN
        RETURN true;
    END IF;

    succeeded := outbox.record_successes(
        for_subscription, for_lane, recorded_at, ids, lows, highs, starts, durations_ms, status_codes, replies, batch_salts, id_prefixes,
        occurred_ats, types, sources, subjects);

    IF report ? 'setbacks' THEN
        PERFORM outbox.unbundle(for_subscription, ARRAY(SELECT (jsonb_array_elements(report -> 'setbacks') -> 'delivery')::bigint));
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
        lanes = lanes || jsonb_build_object(for_lane, (report -> 'lane') || jsonb_build_object('recorded', coalesce(hash, serial))),
        tally = outbox.add_to_tally(for_subscription, tally, durations_ms[:succeeded], failed_ms)
    WHERE ctid = progress_row;
    RETURN true;
END $$;
