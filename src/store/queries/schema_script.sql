-- The schema `outbox` at version {version}, as `outboxd migrate --print` wrote it. It is one statement, and safe to run again.
DO $outboxd$
DECLARE
    callers_role    text := current_setting('role');
    callers_strings text := current_setting('standard_conforming_strings');
    is_new          boolean;
    before          text[];
    signature       text;
BEGIN
-- The application's migrations also run where an install has got there first.
IF EXISTS (
    SELECT FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
    WHERE nspname = 'outbox' AND relname = 'migrations' AND NOT pg_has_role(relowner, 'USAGE')
) THEN
    RAISE NOTICE 'outbox: the schema belongs to another role, so it is left as it is';
    RETURN;
ELSIF to_regclass('outbox.owner') IS NOT NULL THEN
    IF EXISTS (SELECT FROM outbox.owner) THEN
        RAISE NOTICE 'outbox: an install of outboxd keeps the schema up to date, so it is left as it is';
        RETURN;
    END IF;
END IF;

PERFORM set_config('standard_conforming_strings', 'on', true);
{prepare}
is_new := NOT EXISTS (SELECT FROM outbox.migrations);
{migrations}
IF NOT EXISTS (SELECT FROM outbox.functions WHERE revision > {revision}) THEN
before := ARRAY({list_functions});
{functions}
FOR signature IN {list_functions} EXCEPT SELECT unnest(before) LOOP
    EXECUTE 'REVOKE ALL ON FUNCTION ' || signature || ' FROM PUBLIC';
END LOOP;
INSERT INTO outbox.functions (revision, digest) VALUES ({revision}, decode('{digest}', 'hex'))
ON CONFLICT (only_row) DO UPDATE SET revision = excluded.revision, digest = excluded.digest;
END IF;

PERFORM outbox.write_epoch(0) WHERE is_new;
PERFORM set_config('role', callers_role, true), set_config('standard_conforming_strings', callers_strings, true);
END $outboxd$;
