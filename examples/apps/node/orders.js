/** @type {(db: import("knex").Knex, total: number) => Promise<{ id: number, total: number }>} */
export function placeOrder(db, total) {
  return db.transaction(async (transaction) => {
    const [order] = await transaction("orders").insert({ total }).returning(["id", "total"]);
    await transaction.raw("SELECT outbox.publish('shop', 'order.created', ?, subject => ?)", [
      JSON.stringify(order),
      `orders/${order.id}`,
    ]);
    return order;
  });
}
