-- The tables whose changes are published. Anyone can create a trigger, so a trigger publishes only if its table and its
-- arguments are listed here. `publisher` is the role whose grant allows it, or NULL if the schema's owner captured the table.
CREATE TABLE outbox.captured_tables (
    relation  regclass,
    namespace text COLLATE "C",
    digest    bytea,
    settings  jsonb NOT NULL,
    publisher text COLLATE "C",
    PRIMARY KEY (relation, namespace, digest)
);

-- The trigger function reads the transition tables of these names. If a trigger declares none, it finds these empty
-- views. Otherwise it could find a temporary view, whose author's code would then run with outboxd's rights.
CREATE VIEW outbox.new_rows AS SELECT WHERE false;
CREATE VIEW outbox.old_rows AS SELECT WHERE false;
