#!/usr/bin/env bash
# What a user of Zero's API does. It needs ADDRESS, TOKEN and HOOK, which is the URL to register.
set -euo pipefail

call() {
  curl --silent --show-error --fail-with-body --noproxy '*' -H "Authorization: Bearer $TOKEN" \
    -H 'Content-Type: application/json' -X "$1" "$ADDRESS$2" ${3:+--data "$3"}
}
# Evaluates a JavaScript expression in which `it` is the JSON on standard input, and fails if the result is falsy.
pick() {
  node -e 'const it = JSON.parse(require("fs").readFileSync(0)); const value = eval(process.argv[1]);
    if (!value) throw new Error(process.argv[1] + " of " + JSON.stringify(it)); console.log(value)' "$1"
}

call GET /v1 | pick 'it.events.includes("data.*") && it.signing.header === "X-Zero-Signature"'
added=$(call POST /v1/webhooks "{\"url\": \"$HOOK\", \"events\": [\"data.*\"], \"collections\": [\"posts\"]}")
id=$(pick it.id <<<"$added")
secret=$(pick it.secret <<<"$added")
call GET /v1/webhooks | pick "it.webhooks.length === 1 && it.webhooks[0].id === '$id' && !('secret' in it.webhooks[0])"
call GET "/v1/webhooks/$id" | pick "it.secret === '$secret' && it.active && it.collections[0] === 'posts'"
call PATCH "/v1/webhooks/$id" '{"active": false}' | pick 'it.active === false'
call PATCH "/v1/webhooks/$id" '{"active": true, "events": ["data.created"]}' | pick 'it.active && it.events[0] === "data.created"'
rotated=$(call POST "/v1/webhooks/$id/rotate-secret" | pick "it.secret !== '$secret' && it.secret")
echo "secret $rotated"

until call GET "/v1/webhooks/$id/deliveries" | pick 'it.deliveries[0]?.status === "delivered"' 2>/dev/null; do sleep 0.2; done
call GET "/v1/webhooks/$id/deliveries" | pick 'it.deliveries.length === 1 && it.deliveries[0].status_code === 200'
call DELETE "/v1/webhooks/$id"
call GET /v1/webhooks | pick 'it.webhooks.length === 0'
