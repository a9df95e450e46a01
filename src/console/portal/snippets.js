// Code that checks a request's signature, written for the scheme that the portal signs with.

/** @type {(text: string | null) => string} */
const quoted = (text) => JSON.stringify(text);
/** @type {(name: string | null) => string} */
const lowerCase = (name) => quoted(name?.toLowerCase() ?? "");
/** @type {(...lines: (string | false | null)[]) => string} */
const text = (...lines) => lines.filter((line) => typeof line === "string").join("\n");

/** @type {(signing: Signing) => string} */
function node({ scheme, header, prefix, separator, encoding, content, timestamp_header }) {
  const hasTimestamp = content.includes("timestamp");
  const given = `(headers[${lowerCase(header)}] ?? "")`;
  return text(
    'import { createHmac, timingSafeEqual } from "node:crypto";',
    "",
    "// `body` must be the raw bytes, before any JSON parsing.",
    "export function verify(secret, headers, body) {",
    scheme === "StandardWebhooks"
      ? '  const key = Buffer.from(secret.replace(/^whsec_/, ""), "base64");'
      : "  const key = secret;",
    '  const mac = createHmac("sha256", key);',
    content.startsWith("id.") && '  mac.update(headers["webhook-id"] + ".");',
    hasTimestamp && `  const time = headers[${lowerCase(timestamp_header)}];`,
    hasTimestamp && "  if (!(Math.abs(Date.now() / 1000 - time) <= 300)) return false;",
    hasTimestamp && '  mac.update(time + ".");',
    `  const expected = Buffer.from(${quoted(prefix)} + mac.update(body).digest(${quoted(encoding)}));`,
    `  return ${separator ? `${given}.split(${quoted(separator)})` : `[${given.slice(1, -1)}]`}`,
    "    .map((signature) => Buffer.from(signature))",
    "    .some((it) => it.length === expected.length && timingSafeEqual(it, expected));",
    "}",
  );
}

/** @type {(signing: Signing) => string} */
function python({ scheme, header, prefix, separator, encoding, content, timestamp_header }) {
  const hasTimestamp = content.includes("timestamp");
  const given = `headers.get(${lowerCase(header)}, "")`;
  return text(
    `import ${[encoding === "base64" && "base64", "hmac", hasTimestamp && "time"].filter(Boolean).join(", ")}`,
    "",
    "# `body` must be the raw bytes, before any JSON parsing.",
    "def verify(secret: str, headers, body: bytes) -> bool:",
    scheme === "StandardWebhooks"
      ? '    key = base64.b64decode(secret.removeprefix("whsec_") + "==")'
      : "    key = secret.encode()",
    '    mac = hmac.new(key, digestmod="sha256")',
    content.startsWith("id.") && '    mac.update(headers.get("webhook-id", "").encode() + b".")',
    hasTimestamp && `    sent = headers.get(${lowerCase(timestamp_header)}, "")`,
    hasTimestamp && "    if not sent.isdecimal() or abs(time.time() - float(sent)) > 300:",
    hasTimestamp && "        return False",
    hasTimestamp && '    mac.update(sent.encode() + b".")',
    "    mac.update(body)",
    `    expected = ${quoted(prefix)} + ${encoding === "base64" ? "base64.b64encode(mac.digest()).decode()" : "mac.hexdigest()"}`,
    `    given = ${separator ? `${given}.split(${quoted(separator)})` : `[${given}]`}`,
    "    return any(hmac.compare_digest(it.encode(), expected.encode()) for it in given)",
  );
}

/** @type {Record<string, (signing: Signing) => string>} */
export const SNIPPETS = { "Node.js": node, Python: python };
