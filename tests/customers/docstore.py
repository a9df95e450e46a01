"""What a user of DocStore's API does. It needs ADDRESS, TOKEN and HOOK, which is the URL to register."""

import json
import os
import time
import urllib.error
import urllib.request
import uuid

ADDRESS, TOKEN, HOOK = (os.environ[name] for name in ("ADDRESS", "TOKEN", "HOOK"))
TYPE = "com.docstore.commit.created"
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def call(method, path, expected, body=None):
    headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
    data = None if body is None else json.dumps(body).encode()
    response = opener.open(urllib.request.Request(ADDRESS + path, data, headers, method=method), timeout=60)
    assert response.status == expected, response.status
    return response


def listed():
    return json.load(call("GET", "/subscriptions", 200))["subscriptions"]


def refusal_of(body):
    try:
        call("POST", "/subscriptions", 400, body)
    except urllib.error.HTTPError as error:
        assert error.code == 400, error.code
        return error.read().decode()


def first_event(stream):
    return next(json.loads(line[5:]) for line in stream if line.startswith(b"data:"))


config = {"url": HOOK, "secret": "ci-secret"}
asked = {"repo": "acme/handbook", "event_types": [TYPE], "backend": "webhook", "config": config}
assert "repo has a line break" in refusal_of({**asked, "repo": "a\nb"})
assert "an item of event_types is empty" in refusal_of({**asked, "event_types": [""]})
made = json.load(call("POST", "/subscriptions", 201, asked))
assert asked.items() <= made.items() and uuid.UUID(made["id"]) and made["created_at"], made
assert (made["created_by"], made["failure_count"]) == ("ci@example.com", 0), made
assert [(it["id"], it["config"], "suspended_at" in it) for it in listed()] == [(made["id"], {"url": HOOK}, False)]

paths = [f"/repos/acme/handbook/-/events?types={TYPE},other", "/events?repo=acme/handbook"]
streams = [call("GET", path, 200) for path in paths]
print("following", flush=True)
assert [first_event(stream)["data"] for stream in streams] == [3, 3]

while "suspended_at" not in listed()[0]:
    time.sleep(0.1)
assert listed()[0]["failure_count"] == 1
call("POST", f"/subscriptions/{made['id']}/resume", 204)
assert "suspended_at" not in listed()[0] and listed()[0]["failure_count"] == 0, listed()
call("DELETE", f"/subscriptions/{made['id']}", 204)
assert listed() == []

for_every_repo = json.load(call("POST", "/subscriptions", 201, {**asked, "repo": "", "event_types": ["commit.*"]}))
call("DELETE", f"/subscriptions/{for_every_repo['id']}", 204)
