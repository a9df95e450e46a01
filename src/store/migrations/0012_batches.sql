-- Running dispatchers lock these two first, so taking them in the same order avoids a deadlock below.
LOCK outbox.turn, outbox.progress IN EXCLUSIVE MODE;

-- Set if the delivery's last attempt shared its request with other events. That request's `webhook-id` came from this salt.
ALTER TABLE outbox.queue ADD batch_salt uuid;
ALTER TABLE outbox.history ADD batch_salt uuid;
