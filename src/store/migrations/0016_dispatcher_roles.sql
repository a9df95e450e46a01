-- The roles that `outbox.grant_dispatcher()` was called for. Each upgrade grants them its new tables and functions.
CREATE TABLE outbox.dispatcher_roles (role text COLLATE "C" PRIMARY KEY);
