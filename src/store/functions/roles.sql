-- The roles that outboxd itself connects as. This file comes last, because it grants what the others have created.

CREATE OR REPLACE FUNCTION outbox.check_role(role text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_catalog.pg_roles WHERE rolname::text = role) THEN
        RAISE undefined_object USING MESSAGE = format('outbox: there is no role %s; create it first', to_json(role));
    END IF;
END $$;

-- Lets a role route, deliver and serve the API. It cannot change the schema, who may publish, or which install owns the database.
CREATE OR REPLACE FUNCTION outbox.grant_dispatcher(role text) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM outbox.check_role(role);
    IF pg_has_role(role, (SELECT nspowner FROM pg_namespace WHERE nspname = 'outbox'), 'MEMBER') THEN
        PERFORM outbox.refuse(format('the role %s has the rights of the schema''s owner; create one that has none', to_json(role)));
    END IF;
    INSERT INTO outbox.dispatcher_roles VALUES (role) ON CONFLICT DO NOTHING;
    EXECUTE format('GRANT USAGE ON SCHEMA outbox TO %I', role);
    EXECUTE format('GRANT SELECT ON ALL TABLES IN SCHEMA outbox TO %I', role);
    EXECUTE format('GRANT USAGE, SELECT, UPDATE ON ALL SEQUENCES IN SCHEMA outbox TO %I', role);
    -- A dispatcher forgets the captures of dropped tables.
    EXECUTE format('GRANT DELETE ON outbox.captured_tables TO %I', role);
    EXECUTE format('GRANT INSERT, UPDATE, DELETE ON %s TO %I', (
        SELECT string_agg(oid::regclass::text, ', ') FROM pg_class WHERE relnamespace = 'outbox'::regnamespace AND relkind = 'r'
            AND relname NOT IN ('migrations', 'functions', 'owner', 'publishers', 'dispatcher_roles', 'captured_tables')
    ), role);
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %I', (
        SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc
        WHERE pronamespace = 'outbox'::regnamespace AND NOT prosecdef AND proname !~ '^(grant_|revoke_|set_owner)'
    ), role);
END $$;

CREATE OR REPLACE FUNCTION outbox.revoke_dispatcher(role text) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    DELETE FROM outbox.dispatcher_roles d WHERE d.role = role;
    IF NOT FOUND THEN
        RAISE WARNING 'outbox: the role % was no dispatcher', to_json(role);
    ELSIF to_regrole(quote_ident(role)) <> (SELECT nspowner FROM pg_namespace WHERE nspname = 'outbox') THEN
        EXECUTE format('REVOKE ALL ON ALL TABLES IN SCHEMA outbox FROM %1$I; REVOKE ALL ON ALL SEQUENCES IN SCHEMA outbox FROM %1$I;
            REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outbox FROM %1$I; REVOKE ALL ON SCHEMA outbox FROM %1$I', role);
        PERFORM outbox.grant_publishing(role) WHERE EXISTS (SELECT FROM outbox.publishers p WHERE p.role = role);
    END IF;
END $$;

-- Gives the schema and all in it to another role, as when an application's migration has made it. The caller must be a member of
-- that role.
CREATE OR REPLACE FUNCTION outbox.set_owner(role text) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    object text;
BEGIN
    PERFORM outbox.check_role(role);
    EXECUTE format('ALTER SCHEMA outbox OWNER TO %I', role);
    FOR object IN
        SELECT CASE relkind WHEN 'c' THEN 'TYPE ' ELSE 'TABLE ' END || oid::regclass FROM pg_class
        WHERE relnamespace = 'outbox'::regnamespace AND relkind IN ('r', 'v', 'c')
        UNION ALL SELECT 'FUNCTION ' || oid::regprocedure FROM pg_proc WHERE pronamespace = 'outbox'::regnamespace
    LOOP
        EXECUTE format('ALTER %s OWNER TO %I', object, role);
    END LOOP;
    -- The earlier owner has lost all its rights, also those that it had as a publisher.
    PERFORM outbox.grant_publishing(rolname::text) FROM pg_roles WHERE rolname::text IN (SELECT p.role FROM outbox.publishers p);
END $$;

SELECT outbox.grant_dispatcher(rolname::text) FROM pg_catalog.pg_roles
WHERE rolname::text IN (SELECT role FROM outbox.dispatcher_roles) AND NOT pg_has_role(oid, current_user, 'MEMBER');
