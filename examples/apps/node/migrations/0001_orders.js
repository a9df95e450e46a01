import { readFileSync } from "node:fs";

// Written by `outboxd migrate --print`.
const outbox = readFileSync(new URL("outbox.sql", import.meta.url), "utf8");

/** @type {(db: import("knex").Knex) => Promise<void>} */
export async function up(db) {
  // Knex takes a bare question mark for a parameter.
  await db.raw(outbox.replaceAll("?", "\\?"));
  await db.schema.createTable("orders", (table) => {
    table.increments();
    table.integer("total").notNullable();
  });
}

/** @type {(db: import("knex").Knex) => Promise<void>} */
export async function down(db) {
  await db.schema.dropTable("orders");
}
