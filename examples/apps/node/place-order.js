import knex from "knex";
import config from "./knexfile.js";
import { placeOrder } from "./orders.js";

const db = knex(config);
console.log(await placeOrder(db, 120));
await db.destroy();
