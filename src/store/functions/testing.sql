-- What an application's tests call.

-- `data` is NULL unless it is JSON, which it always is if it came through SQL.
CREATE OR REPLACE VIEW outbox.published AS
SELECT number, namespace, type, CASE WHEN content_type IS NULL THEN convert_from(data, 'UTF8') END AS data, subject, source, id,
    coalesce(extensions, '{}') AS extensions, coalesce(occurred_at, created_at) AS occurred_at, deliver_after
FROM outbox.events;

-- Removes every event with its deliveries, and returns how many there were.
CREATE OR REPLACE FUNCTION outbox.clear_events() RETURNS integer LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    result record;
BEGIN
    IF EXISTS (SELECT FROM outbox.owner) THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'outbox: an install of outboxd owns this database, so its events are not cleared',
            HINT = 'Run the tests in a database of their own, made with `outboxd migrate --print`.';
    END IF;
    LOCK outbox.turn IN EXCLUSIVE MODE;
    result := outbox.erase(ARRAY(SELECT seq FROM outbox.journal), ARRAY(SELECT event FROM outbox.inbox));
    DELETE FROM outbox.dampers;
    INSERT INTO outbox.changes (edited) SELECT result.touched FROM outbox.wake_endpoints(result.touched) WHERE result.touched <> '{}';
    RETURN cardinality(result.erased);
END $$;
