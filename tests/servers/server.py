"""A receiver on the socket that is its standard input. SIGTERM stops it gracefully.

server.py plain|tls|mutual
"""

import asyncio
import os
import signal
import ssl
import sys

from hypercorn.asyncio import serve
from hypercorn.config import Config


def log(line):
    # Two processes share the log during a restart, so each line must be a single write.
    os.write(sys.stdout.fileno(), f"{line}\n".encode())


async def receiver(scope, receive, send):
    if scope["type"] == "lifespan":
        while (await receive())["type"] == "lifespan.startup":
            log("listening")
            await send({"type": "lifespan.startup.complete"})
        await send({"type": "lifespan.shutdown.complete"})
        return
    while (await receive()).get("more_body"):
        pass
    log(dict(scope["headers"]).get(b"webhook-id", b"-").decode() + " " + scope["http_version"])
    await asyncio.sleep(0.02)
    await send({"type": "http.response.start", "status": 204})
    await send({"type": "http.response.body"})


async def main(mode):
    config = Config()
    config.bind = ["fd://0"]
    if mode != "plain":
        config.certfile, config.keyfile = "server.crt", "server.key"
    if mode == "mutual":
        config.ca_certs, config.verify_mode = "ca.crt", ssl.CERT_REQUIRED
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    await serve(receiver, config, shutdown_trigger=stop.wait)


asyncio.run(main(sys.argv[1]))
