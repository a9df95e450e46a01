// The steps of zero.sh, with types that openapi-typescript has written to api.d.ts from the server's own document.

import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import createClient from "openapi-fetch";
import type { paths } from "./api.js";

const { ADDRESS, TOKEN, HOOK = "" } = process.env;
const api = createClient<paths>({ baseUrl: ADDRESS, headers: { Authorization: `Bearer ${TOKEN}` } });

async function ok<Data>(call: Promise<{ data?: Data; error?: { detail: string } }>): Promise<Data> {
  const { data, error } = await call;
  assert(data !== undefined, error?.detail);
  return data;
}

assert.equal((await ok(api.GET("/v1"))).signing?.header, "X-Zero-Signature");
const refusal = await api.POST("/v1/webhooks", { body: { url: HOOK, events: ["nothing"] } });
assert.match(refusal.error?.detail ?? "", /"nothing"/);
const hook = await ok(api.POST("/v1/webhooks", { body: { url: HOOK, events: ["data.*"], collections: ["posts"] } }));
const params = { path: { id: hook.id } };
const listed = async () => (await ok(api.GET("/v1/webhooks"))).webhooks.map(({ id, secret }) => [id, secret]);
assert.deepEqual(await listed(), [[hook.id, undefined]]);
assert.equal((await ok(api.GET("/v1/webhooks/{id}", { params }))).secret, hook.secret);
assert.equal((await ok(api.PATCH("/v1/webhooks/{id}", { params, body: { active: false } }))).state, "Paused");
await ok(api.PATCH("/v1/webhooks/{id}", { params, body: { active: true, events: ["data.created"] } }));
const { secret } = await ok(api.POST("/v1/webhooks/{id}/rotate-secret", { params }));
assert.notEqual(secret, hook.secret);
console.log("secret", secret);

const delivered = () =>
  ok(api.GET("/v1/webhooks/{id}/deliveries", { params: { ...params, query: { status: "delivered" } } }));
while ((await delivered()).total === 0) await setTimeout(100);
const path = { id: hook.id, delivery: (await delivered()).deliveries[0].id };
const { history } = await ok(api.GET("/v1/webhooks/{id}/deliveries/{delivery}", { params: { path } }));
assert.equal(history[0].status_code, 200);
assert.equal((await api.DELETE("/v1/webhooks/{id}", { params })).response.status, 204);
assert.deepEqual(await listed(), []);
