-- From here on, functions are defined in ../functions, and migrations hold only tables, types and data.
DROP FUNCTION outbox.pin_plans;

-- Which revision of those files was applied last.
CREATE TABLE outbox.functions (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    revision integer NOT NULL,
    digest   bytea NOT NULL
);

-- The present epoch, which ../functions/epochs.sql explains. The table is unlogged, so that it is empty after a crash,
-- on a promoted standby and in a base backup. The last three columns tell a copy that was made in any other way.
CREATE UNLOGGED TABLE outbox.epoch (
    only_row       boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    epoch          bigint NOT NULL,
    server_started timestamptz NOT NULL,
    database       oid NOT NULL,
    written_by     xid8 NOT NULL
);

-- ../functions/counters.sql reads these backwards. Entries that are merged would be read forwards again.
ALTER INDEX outbox.routes_pkey SET (deduplicate_items = off);
ALTER INDEX outbox.progress_pkey SET (deduplicate_items = off);
