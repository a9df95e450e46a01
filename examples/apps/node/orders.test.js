import assert from "node:assert/strict";
import test, { after, beforeEach } from "node:test";
import knex from "knex";
import config from "./knexfile.js";
import { placeOrder } from "./orders.js";

const db = knex(config);
await db.migrate.latest();
const published = () => db("outbox.published").select("type", db.raw("data::json")).orderBy("number");

beforeEach(() => db.raw("SELECT outbox.clear_events()").then());
after(() => db.destroy());

test("an order is published", async () => {
  const { id } = await placeOrder(db, 120);
  assert.deepEqual(await published(), [{ type: "order.created", data: { id, total: 120 } }]);
});

test("an order that is rolled back is not", async () => {
  const transaction = await db.transaction();
  await placeOrder(transaction, 120);
  await transaction.rollback();
  assert.deepEqual(await published(), []);
});
