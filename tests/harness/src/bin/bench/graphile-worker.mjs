// graphile-worker making the request that outboxd makes: a CloudEvent, signed by Standard Webhooks, on a kept connection.
// Usage: node graphile-worker.mjs DATABASE_URL RECEIVER_URL CONCURRENCY LOCAL_QUEUE_SIZE

import { createHmac, randomBytes } from "node:crypto";
import { createRequire } from "node:module";

// Unlike `import`, this looks in NODE_PATH.
const require = createRequire(import.meta.url);
const { Logger, run } = require("graphile-worker");
const { Pool } = require("undici");

const [connectionString, url, concurrency, localQueueSize] = process.argv.slice(2);
const pool = new Pool(new URL(url).origin);
const secret = randomBytes(32);

/** @type {(data: unknown, helpers: { job: { id: string, created_at: Date } }) => Promise<void>} */
async function deliver(data, { job }) {
  const attributes = { specversion: "1.0", id: job.id, source: "/shop", type: "order.created", time: job.created_at };
  // An array is a timed event, which goes bare, as outboxd's do.
  const body = JSON.stringify(
    Array.isArray(data) ? data : { ...attributes, datacontenttype: "application/json", data },
  );
  const [id, timestamp] = [`msg_${job.id}`, String(Math.floor(Date.now() / 1000))];
  const signature = createHmac("sha256", secret).update(`${id}.${timestamp}.${body}`).digest("base64");
  const headers = {
    "content-type": "application/cloudevents+json",
    "webhook-id": id,
    "webhook-timestamp": timestamp,
    "webhook-signature": `v1,${signature}`,
  };
  const reply = await pool.request({ path: "/", method: "POST", headers, body });
  await reply.body.dump();
  if (reply.statusCode > 299) throw new Error(`HTTP ${reply.statusCode}`);
}

const worker = {
  connectionString,
  concurrentJobs: Number(concurrency),
  maxPoolSize: 10,
  localQueue: { size: Number(localQueueSize) },
  completeJobBatchDelay: 20,
  failJobBatchDelay: 20,
};
const logger = new Logger(() => (level, message) => level === "error" && console.error(message));
await run({ taskList: { deliver }, logger, preset: { worker } });
console.log("running");
