// A receiver on the socket that is its standard input. SIGTERM stops it gracefully.
//
//   server.mjs plain|tls|mutual

import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createSecureServer } from "node:http2";

const mode = process.argv[2];
const [cert, key, ca] = ["server.crt", "server.key", "ca.crt"].map((file) => readFileSync(file));
const options = { cert, key, ca, allowHTTP1: true, requestCert: mode === "mutual" };
const server = mode === "plain" ? createServer() : createSecureServer(options);
const sessions = new Set();
let isStopping = false;

server.on("request", (request, response) => {
  request.resume().on("end", () => {
    console.log(request.headers["webhook-id"], request.httpVersion);
    const headers = isStopping && request.httpVersionMajor === 1 ? { connection: "close" } : {};
    setTimeout(() => response.writeHead(204, headers).end(), 20);
  });
});
server.on("session", (session) => (isStopping ? session.close() : sessions.add(session)));
process.on("SIGTERM", () => {
  isStopping = true;
  server.close();
  for (const session of sessions) session.close();
  setTimeout(() => process.exit(), 5000).unref();
});
server.listen({ fd: 0 }, () => console.log("listening"));
