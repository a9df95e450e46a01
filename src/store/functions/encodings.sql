-- Text in a database whose encoding is not UTF-8.

-- Whether the text can be converted to UTF-8. SQL_ASCII accepts any bytes, and most single-byte encodings have bytes
-- that stand for no character. Our connections use UTF-8, so they cannot read a row that has such text.
CREATE OR REPLACE FUNCTION outbox.is_unicode(value text) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM convert_to(value, 'UTF8');
    RETURN true;
EXCEPTION WHEN character_not_in_repertoire OR untranslatable_character THEN
    RETURN false;
END $$;

-- Returns the text unchanged if it converts to UTF-8. Otherwise writes its bytes above 127 as octal escapes, as in
-- `caf\351`.
CREATE OR REPLACE FUNCTION outbox.as_unicode(value text) RETURNS text LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN outbox.is_unicode(value) THEN value ELSE encode(convert_to(value, 'SQL_ASCII'), 'escape') END
$$;

-- Escapes an event's text if it cannot be converted to UTF-8, which an earlier release did not check. Returns whether
-- anything changed.
CREATE OR REPLACE FUNCTION outbox.repair_text(event bigint) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    UPDATE outbox.events SET
        id = outbox.as_unicode(id), source = outbox.as_unicode(source), type = outbox.as_unicode(type),
        subject = outbox.as_unicode(subject),
        extensions = (
            SELECT jsonb_object_agg(key, CASE jsonb_typeof(value) WHEN 'string' THEN to_jsonb(outbox.as_unicode(value #>> '{}')) ELSE value END)
            FROM jsonb_each(extensions)
        )
    WHERE number = event AND NOT outbox.is_unicode(concat_ws(' ', id, source, type, subject, extensions));
    RETURN FOUND;
END $$;

-- Returns the non-ASCII characters that the database is known to be able to store, or NULL if it can store all. Only
-- single-byte encodings are searched, so any other gives an empty string.
CREATE OR REPLACE FUNCTION outbox.storable_characters() RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF getdatabaseencoding() IN ('UTF8', 'SQL_ASCII') THEN
        RETURN NULL;
    ELSIF pg_encoding_max_length(pg_char_to_encoding(getdatabaseencoding())) > 1 THEN
        RETURN '';
    END IF;
    RETURN (SELECT string_agg(chr(byte), '') FROM generate_series(128, 255) AS byte WHERE outbox.is_unicode(chr(byte)));
END $$;
