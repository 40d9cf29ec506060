"""An orders API that checks nothing and filters as RESTHeart does: upstream.py PORT JOURNAL."""

import json
import sys
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

USERS = [f"user{number}" for number in range(8)]
STALLED = "/drafts/stalled"
ORDERS = [
    {"_id": f"{owner}-{number}", "owner": owner, "item": "x" * 200, "secret": number}
    for owner in USERS
    for number in range(4)
]


def compact(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def without_secret(document: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in document.items() if key != "secret"}


def large_list(megabytes: int, masked: bool) -> Iterator[bytes]:
    """A list of at least that size, or what must be left of it without the secrets."""
    block = b"".join(compact(order) + b"," for order in ORDERS)
    shown = b"".join(compact(without_secret(order)) + b"," for order in ORDERS) if masked else block
    yield b"["
    for _ in range(-(-megabytes * 1_000_000 // (len(block) * 8))):
        yield shown * 8
    yield b"{}]"


def matches(document: dict[str, Any], query: dict[str, Any]) -> bool:
    def holds(key: str, wanted: object) -> bool:
        if key == "$and" and isinstance(wanted, list):
            return all(matches(document, part) for part in wanted)
        if isinstance(wanted, dict) and "$in" in wanted:
            return document.get(key) in wanted["$in"]
        return wanted in (document.get(key), {"$eq": document.get(key)})

    return all(holds(key, wanted) for key, wanted in query.items())


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    journal: Path

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        if url.path == "/archive":
            self.send_large(int(self.headers["X-Megabytes"]))
            return
        if url.path == STALLED:
            self.stall()
            return
        queries = [json.loads(text) for text in parse_qs(url.query).get("filter", [])]
        found = [order for order in ORDERS if matches(order, {"$and": queries})]
        self.send(200, compact({"_size": len(found)} if url.path.endswith("/_size") else found))

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        with self.journal.open("ab", buffering=0) as journal:
            journal.write(body + b"\n")
        self.send(201, b"")

    def do_PATCH(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        if urlsplit(self.path).path == STALLED:
            self.stall()
        else:
            self.send(200, b"")

    def stall(self) -> None:
        """Returns, with no answer, when the gateway gives up."""
        self.rfile.read(1)
        self.close_connection = True

    def send(self, status: int, body: bytes) -> None:
        # One write, so that a kill never falls between a head and its body.
        head = f"HTTP/1.1 {status} OK\r\nContent-Type: application/json\r\n"
        self.wfile.write(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)

    def send_large(self, megabytes: int) -> None:
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n")
        self.wfile.write(b"Transfer-Encoding: chunked\r\n\r\n")
        for piece in large_list(megabytes, masked=False):
            self.wfile.write(b"%x\r\n%b\r\n" % (len(piece), piece))
        self.wfile.write(b"0\r\n\r\n")


class Server(ThreadingHTTPServer):
    allow_reuse_port = True
    request_queue_size = 4096

    def handle_error(self, request: object, client_address: object) -> None:
        if not isinstance(sys.exception(), ConnectionError):
            raise


if __name__ == "__main__":
    Handler.journal = Path(sys.argv[2])
    with Server(("127.0.0.1", int(sys.argv[1])), Handler) as server:
        print("listening", flush=True)
        server.serve_forever()
