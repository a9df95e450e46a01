import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { Webhook } from "standardwebhooks";

const webhook = new Webhook(process.env.WEBHOOK_SECRET ?? "");

createServer(async (request, response) => {
  try {
    const headers = /** @type {Record<string, string>} */ (request.headers);
    const event = /** @type {{ type: string, subject: string }} */ (webhook.verify(await buffer(request), headers));
    // An event can arrive twice. A real receiver would skip a `webhook-id` that it has handled.
    console.log("verified", event.type, event.subject);
    response.writeHead(204).end();
  } catch {
    response.writeHead(401).end();
  }
}).listen(Number(process.env.PORT ?? 8080), "127.0.0.1");
