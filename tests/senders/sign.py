"""Prints the headers with which Slack's own library signs a body: sign.py Slack SECRET BODY UNIX-SECONDS"""

import json
import sys

from slack_sdk.signature import SignatureVerifier

secret, body, seconds = sys.argv[2:]
signature = SignatureVerifier(secret).generate_signature(timestamp=seconds, body=body)
print(json.dumps({"x-slack-request-timestamp": seconds, "x-slack-signature": signature}))
