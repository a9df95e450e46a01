-- Running dispatchers lock these two first, so taking them in the same order avoids a deadlock below.
LOCK outbox.turn, outbox.progress IN EXCLUSIVE MODE;

-- A WebhookPortal is a subscription that is always behind the router, and each of its customers' endpoints is one whose
-- timeline in `routes` is empty. The previous release therefore routes nothing to either, and keeps the portal's events.

-- `portal` is set for an endpoint. `totals` is set for a portal, and sums up its endpoints.
ALTER TABLE outbox.progress ADD portal bigint, ADD totals jsonb;
CREATE INDEX progress_portal ON outbox.progress (portal) WHERE portal IS NOT NULL;

-- These keep the searches among resources from reading every endpoint.
CREATE INDEX progress_unowned ON outbox.progress (id) WHERE owner IS NULL AND portal IS NULL;
CREATE INDEX routes_resources ON outbox.routes (namespace) WHERE kind <> 'CustomerEndpoint';
CREATE INDEX subscriptions_deleted ON outbox.subscriptions (deleted_at) WHERE deleted_at IS NOT NULL;

-- `customer` is the id in UTF-8. It is bytes so that any event's customer can be looked up, whatever the database's encoding.
CREATE TABLE outbox.customers (
    portal     bigint REFERENCES outbox.routes ON DELETE CASCADE,
    customer   bytea,
    name       text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (portal, customer)
);

-- `hash` is the SHA-256 of the token, which is not stored.
CREATE TABLE outbox.customer_tokens (
    hash       bytea PRIMARY KEY,
    id         uuid NOT NULL,
    portal     bigint NOT NULL,
    customer   bytea NOT NULL,
    read_only  boolean NOT NULL,
    user_name  text,
    created_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz,
    FOREIGN KEY (portal, customer) REFERENCES outbox.customers ON DELETE CASCADE
);

CREATE INDEX customer_tokens_owner ON outbox.customer_tokens (portal, customer);
CREATE INDEX customer_tokens_expiry ON outbox.customer_tokens (expires_at) WHERE expires_at IS NOT NULL;

-- What an endpoint has beyond a subscription's three rows. `public_id` is the id that its customer knows it by, and `key_id`
-- says which key its settings are sealed with.
CREATE TABLE outbox.endpoints (
    id         bigint PRIMARY KEY REFERENCES outbox.routes ON DELETE CASCADE,
    portal     bigint NOT NULL,
    customer   bytea NOT NULL,
    public_id  text COLLATE "C" NOT NULL,
    timeline   jsonb NOT NULL,
    key_id     bigint NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    CONSTRAINT endpoints_identity UNIQUE (portal, customer, public_id),
    FOREIGN KEY (portal, customer) REFERENCES outbox.customers ON DELETE CASCADE
);

CREATE INDEX endpoints_key ON outbox.endpoints (key_id);

-- The endpoints that may have pending deliveries. Only these are ever leased, and only from `due_at` on. `is_woken` says that
-- something has changed since the lease began, of which its holder may not have heard.
CREATE TABLE outbox.active_endpoints (
    id         bigint PRIMARY KEY REFERENCES outbox.routes ON DELETE CASCADE,
    portal     bigint NOT NULL,
    due_at     timestamptz NOT NULL DEFAULT now(),
    owner      uuid REFERENCES outbox.dispatchers ON DELETE SET NULL,
    is_woken   boolean NOT NULL DEFAULT true,
    is_failing boolean NOT NULL DEFAULT false
) WITH (autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_threshold = 5000, vacuum_truncate = false);

CREATE INDEX active_endpoints_due ON outbox.active_endpoints (portal, is_failing, due_at) WHERE owner IS NULL;
CREATE INDEX active_endpoints_leased ON outbox.active_endpoints (portal) WHERE owner IS NOT NULL;

-- The portals whose totals must be summed up again. It has no key, so that its writers never wait for each other.
CREATE TABLE outbox.stale_totals (portal bigint NOT NULL)
WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
