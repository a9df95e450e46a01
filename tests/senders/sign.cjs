// Prints the headers with which a sender's own library signs a body: sign.cjs PROVIDER SECRET BODY UNIX-SECONDS

const [provider, secret, body, seconds] = process.argv.slice(2);

const signers = {
  Stripe: () => ({
    "stripe-signature": require("stripe").webhooks.generateTestHeaderString({
      payload: body,
      secret,
      timestamp: Number(seconds),
    }),
  }),
  GitHub: async () => ({
    "x-github-delivery": "72d3162e",
    "x-github-event": "issues",
    "x-hub-signature-256": await require("@octokit/webhooks-methods").sign(secret, body),
  }),
  StandardWebhooks: () => ({
    "webhook-id": "msg_1234",
    "webhook-timestamp": seconds,
    "webhook-signature": new (require("standardwebhooks").Webhook)(secret).sign(
      "msg_1234",
      new Date(Number(seconds) * 1000),
      body,
    ),
  }),
};

Promise.resolve(signers[provider]()).then((headers) => console.log(JSON.stringify(headers)));
