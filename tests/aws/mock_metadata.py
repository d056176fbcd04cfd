"""A stand-in for EC2's metadata service (IMDSv2), on loopback.

As a program: mock_metadata.py PORT FILE. It gives an interruption notice once FILE exists.
"""

import json
import secrets
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

NOTICE = {"spot/instance-action": {"action": "terminate", "time": "2030-01-01T00:02:00Z"}}
REBALANCE = {"events/recommendations/rebalance": {"noticeTime": "2030-01-01T00:00:00Z"}}


class Handler(BaseHTTPRequestHandler):
    server: "MockMetadata"

    def answer(self, status: int, body: str = "") -> None:
        self.server.statuses.append(status)
        time.sleep(self.server.delay_s)
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def do_PUT(self) -> None:
        lifetime = self.headers.get("X-aws-ec2-metadata-token-ttl-seconds", "")
        if self.path != "/latest/api/token" or not lifetime.isdigit() or not 1 <= int(lifetime) <= 21600:
            return self.answer(400)
        self.server.tokens.add(token := secrets.token_urlsafe())
        self.answer(200, token)

    def do_GET(self) -> None:
        if self.headers.get("X-aws-ec2-metadata-token") not in self.server.tokens:
            return self.answer(401)
        item = self.server.items.get(self.path.removeprefix("/latest/meta-data/"))
        self.answer(404) if item is None else self.answer(200, json.dumps(item))

    def log_message(self, *_: object) -> None:
        pass


class MockMetadata(ThreadingHTTPServer):
    def __init__(self, port: int = 0) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.items: dict[str, object] = {}
        self.tokens: set[str] = set()
        self.statuses: list[int] = []
        self.delay_s = 0.0
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_: object) -> None:
        """A client that gave up waiting is no error."""


if __name__ == "__main__":
    service = MockMetadata(int(sys.argv[1]))
    while not Path(sys.argv[2]).exists():
        time.sleep(0.2)
    service.items.update(NOTICE)
    threading.Event().wait()
