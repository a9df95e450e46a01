"""What the receivers of five other outboxes check, each by that system's own description.

    receivers.py PORT SECRET

A POST to /<system> is answered with 204, or with 400 and what was wrong.
"""

import hashlib
import hmac
import json
import re
import sys
import time
import uuid
from collections.abc import Callable
from datetime import datetime
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PORT, SECRET = int(sys.argv[1]), sys.argv[2].encode()


def digest(signed: bytes) -> str:
    return hmac.new(SECRET, signed, hashlib.sha256).hexdigest()


def timed_digest(timestamp: str, body: bytes) -> str:
    assert abs(int(timestamp) - time.time()) < 300, "the timestamp is stale"
    return digest(timestamp.encode() + b"." + body)


def deltaglider(headers: Message, body: bytes) -> None:
    assert headers["Content-Type"] == "application/json"
    assert headers["User-Agent"] == "deltaglider-proxy-event-outbox"
    envelope = json.loads(body)
    assert envelope.keys() == {"schema", "event"} and envelope["schema"] == "deltaglider.event.v1"
    types: dict[str, type | tuple[type, ...]] = {
        **dict.fromkeys(["id", "occurred_at", "created_at", "claimed_at", "attempts"], int),
        **dict.fromkeys(["kind", "bucket", "key", "source", "status", "claimed_by"], str),
        **dict.fromkeys(["next_attempt_at", "delivered_at"], type(None)),
        "last_error": (str, type(None)),
        "payload": object,
    }
    assert envelope["event"].keys() == types.keys()
    for name, kind in types.items():
        assert isinstance(envelope["event"][name], kind), name


def cloud_event(signature_header: str) -> Callable[[Message, bytes], None]:
    def check(headers: Message, body: bytes) -> None:
        assert headers["Content-Type"] == "application/cloudevents+json"
        assert hmac.compare_digest(headers[signature_header], "sha256=" + digest(body)), "the signature is wrong"
        event = json.loads(body)
        assert event["specversion"] == "1.0" and datetime.fromisoformat(event["time"])
        assert {"id", "source", "type", "datacontenttype", "data"} <= event.keys()

    return check


def sloppy(headers: Message, body: bytes) -> None:
    assert headers["Content-Type"] == "application/json" and headers["User-Agent"] == "Sloppy-Webhooks/1"
    expected = "v1=" + timed_digest(headers["Sloppy-Webhook-Timestamp"], body)
    assert expected in headers["Sloppy-Webhook-Signature"].split(","), "the signature is wrong"
    assert headers["Sloppy-Webhook-Id"] == f"whdel_{uuid.UUID(headers['Sloppy-Webhook-Id'][6:])}"
    assert headers["Sloppy-Webhook-Event"] and int(headers["Sloppy-Webhook-Attempt"]) >= 1
    json.loads(body)


def zero(headers: Message, body: bytes) -> None:
    expected = "sha256=" + timed_digest(headers["X-Zero-Timestamp"], body)
    assert hmac.compare_digest(headers["X-Zero-Signature"], expected), "the signature is wrong"
    event = json.loads(body)
    assert event.keys() == {"id", "event", "createdAt", "project", "data"} and datetime.fromisoformat(event["createdAt"])
    assert headers["X-Zero-Event"] == event["event"] and re.fullmatch(r"\d+", headers["X-Zero-Delivery"])


CHECKS = {
    "/deltaglider": deltaglider,
    "/s3orchestrator": cloud_event("X-Webhook-Signature"),
    "/sloppy": sloppy,
    "/zero": zero,
    "/docstore": cloud_event("X-DocStore-Signature"),
}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        try:
            CHECKS[self.path](self.headers, body)
        except (AssertionError, KeyError, TypeError, ValueError) as error:
            self.send_error(400, explain=repr(error))
        else:
            self.send_response(204)
            self.end_headers()


server = ThreadingHTTPServer(("127.0.0.1", PORT), Handler)
print("listening", flush=True)
server.serve_forever()
