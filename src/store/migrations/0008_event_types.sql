-- The EventTypes. A type's row with the highest id is in force. A few earlier ones are kept, since an event is judged by
-- the schema that it was published under.
CREATE TABLE outbox.event_types (
    id            bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    namespace     text COLLATE "C" NOT NULL,
    type          text COLLATE "C" NOT NULL,
    name          text COLLATE "C" NOT NULL,
    since         timestamptz NOT NULL,
    -- JSON as text, since a schema may have what jsonb refuses.
    spec          text NOT NULL,
    digest        uuid NOT NULL,
    last_mismatch jsonb
);
CREATE INDEX event_types_type ON outbox.event_types (namespace, type, id);
