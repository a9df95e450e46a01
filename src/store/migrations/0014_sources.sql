-- The WebhookSources. `sealed` is NULL until a spec has been valid. `revision` changes with each write by the operator,
-- and `problem` says why the generation is not Ready.
CREATE TABLE outbox.sources (
    namespace        text COLLATE "C",
    name             text COLLATE "C",
    uid              text NOT NULL,
    generation       bigint NOT NULL,
    revision         uuid NOT NULL,
    revised_at       timestamptz NOT NULL,
    sealed           bytea,
    provider         text NOT NULL,
    suspend          boolean NOT NULL,
    problem          text,
    accepted         bigint NOT NULL DEFAULT 0,
    last_accepted_at timestamptz,
    PRIMARY KEY (namespace, name)
);

-- The requests that a source has refused, by cause. `announced_at` is when an event last told of that cause.
CREATE TABLE outbox.source_refusals (
    namespace    text COLLATE "C",
    name         text COLLATE "C",
    cause        text COLLATE "C",
    count        bigint NOT NULL,
    last_at      timestamptz NOT NULL,
    message      text NOT NULL,
    announced_at timestamptz,
    PRIMARY KEY (namespace, name, cause),
    FOREIGN KEY (namespace, name) REFERENCES outbox.sources ON DELETE CASCADE
);

-- NULL if the dispatcher has no public listener, and empty if it has one and was not told its URL.
ALTER TABLE outbox.dispatchers ADD public_url text;
