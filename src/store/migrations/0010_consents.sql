-- When each namespace has shared its events with another. A row is written once a subscription has made use of the
-- consent, and `until` is set when it is withdrawn. A namespace that may read all others has the source `*`.
CREATE TABLE outbox.consents (
    reader text NOT NULL,
    source text NOT NULL,
    since  timestamptz NOT NULL,
    until  timestamptz
);

CREATE INDEX consents_reader ON outbox.consents (reader);
CREATE UNIQUE INDEX consents_in_force ON outbox.consents (reader, source) WHERE until IS NULL;
