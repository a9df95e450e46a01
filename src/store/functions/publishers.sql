-- Who may publish to which namespace.

-- The functions that a publisher may execute: the public ones, and those that they call with the caller's rights.
CREATE OR REPLACE FUNCTION outbox.publish_functions() RETURNS text LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc WHERE pronamespace = 'outbox'::regnamespace AND proname IN (
        'publish', 'capture', 'uncapture',
        'register_capture', 'unregister_capture', 'check_capturable', 'refuse', 'capture_triggers', 'needs_row_triggers',
        'capture_query', 'column_names', 'key_numbers', 'present_names', 'object_sql', 'output_as_json',
        'is_unicode', 'as_unicode', 'if_unicode'
    )
$$;

CREATE OR REPLACE FUNCTION outbox.grant_publishing(role text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('GRANT USAGE ON SCHEMA outbox TO %I', role);
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %I', outbox.publish_functions(), role);
    EXECUTE format('GRANT SELECT ON outbox.captures TO %I', role);
END $$;

CREATE OR REPLACE FUNCTION outbox.grant_publisher(role text, namespace text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM outbox.check_namespace(namespace);
    PERFORM outbox.check_role(role);
    INSERT INTO outbox.publishers VALUES (namespace, role) ON CONFLICT DO NOTHING;
    PERFORM outbox.grant_publishing(role);
END $$;

CREATE OR REPLACE FUNCTION outbox.revoke_publisher(role text, namespace text) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    DELETE FROM outbox.publishers p WHERE p.namespace = namespace AND p.role = role;
    IF NOT FOUND THEN
        RAISE WARNING 'outbox: the role % was no publisher to the namespace %', to_json(role), to_json(namespace);
    ELSIF NOT EXISTS (SELECT FROM outbox.publishers p WHERE p.role = role)
        -- Nothing is revoked if the role has been dropped, or if it owns the schema and so must keep its rights.
        AND to_regrole(quote_ident(role)) <> (SELECT nspowner FROM pg_catalog.pg_namespace WHERE nspname = 'outbox')
    THEN
        EXECUTE format('REVOKE EXECUTE ON FUNCTION %s FROM %I', outbox.publish_functions(), role);
        EXECUTE format('REVOKE SELECT ON outbox.captures FROM %I', role);
        EXECUTE format('REVOKE USAGE ON SCHEMA outbox FROM %I', role);
    END IF;
END $$;
