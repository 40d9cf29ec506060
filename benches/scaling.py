#!/usr/bin/env python3
"""What grants, claims, bodies and rules cost, at one size and at ten times it.

Runs the real binary before a stand-in upstream on loopback, and exits 1 if a bound is missed.
"""

import argparse
import base64
import hmac
import http.client
import json
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

SECRET = "0123456789abcdef" * 4
# Linear is 10, n log n a little more, and quadratic 100.
MAX_GROWTH = 20
MAX_GET_MS = 10
MAX_MEGABYTES = 250

# For the name of each piece of work and its bound, what was measured.
Figures = dict[tuple[str, int | None], float]


def note(n: int) -> object:
    return {"_id": str(n), "_etag": {"$oid": "0" * 24}, "n": n, "owner": "ann", f"f{n}": "text"}


class Upstream(BaseHTTPRequestHandler):
    """Answers as RESTHeart would for 20 notes."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self) -> None:
        self.rfile.read(int(self.headers.get("content-length", 0)))
        path, _, query = self.path.partition("?")
        value: object
        if self.command != "GET":
            value = {"modified": 1, "matched": 1} if "*" in path else {}
        elif path.endswith("/_size"):
            # Only the gateway's probes count, and their filters match nothing.
            value = {"_size": 0 if "filter" in query else 20}
        else:
            value = [note(n) for n in range(20)] if path == "/notes" else note(7)
        body = json.dumps(value).encode()
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = answer

    def log_message(self, format: str, *args: object) -> None:
        pass


def token(**claims: object) -> str:
    def encode(data: bytes) -> bytes:
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    claims = {"sub": "ann", "roles": ["user", "root"], "exp": int(time.time()) + 3600} | claims
    signed = b".".join(encode(compact(part)) for part in [{"alg": "HS256"}, claims])
    return (signed + b"." + encode(hmac.digest(SECRET.encode(), signed, "sha256"))).decode()


def compact(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


class Gateway:
    def __init__(self, process: subprocess.Popen[bytes], port: int, admin: int) -> None:
        self.process, self.port, self.admin = process, port, admin

    def send(
        self, method: str, path: str, body: bytes | None = None, bearer: str = "", port: int = 0
    ) -> tuple[int, bytes]:
        connection = http.client.HTTPConnection("127.0.0.1", port or self.port, timeout=300)
        headers = {"authorization": f"Bearer {bearer or token()}"}
        headers |= {"content-type": "application/json"} if body else {}
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        text = response.read()
        connection.close()
        return response.status, text

    def expect(
        self, method: str, path: str, body: bytes | None = None, bearer: str = "", port: int = 0
    ) -> None:
        status, text = self.send(method, path, body, bearer, port)
        if status != 200:
            sys.exit(f"{method} {path} got {status}: {text[:300]!r}")

    def wait_until_ready(self) -> None:
        while self.process.poll() is None:
            try:
                if self.send("GET", "/notes")[0] != 503:
                    return
            except ConnectionError:
                pass
            time.sleep(0.05)
        sys.exit("docgate did not start")

    def cpu_ms(self) -> float:
        tasks = Path(f"/proc/{self.process.pid}/task").glob("*/schedstat")
        return sum(int(task.read_text().split()[0]) for task in tasks) / 1e6

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6

    def cost(
        self, method: str, path: str, value: object = None, bearer: str = "", rounds: int = 9
    ) -> float:
        """The median CPU time of a request, after a first one."""
        times, body = [], compact(value) if value else None
        for _ in range(rounds + 1):
            before = self.cpu_ms()
            self.expect(method, path, body, bearer)
            # A thread's time is added up when it stops running.
            time.sleep(0.01)
            times.append(self.cpu_ms() - before)
        return sorted(times[1:])[rounds // 2]


class Bench:
    def __init__(self, binary: Path, folder: Path) -> None:
        self.binary, self.folder, self.has_missed = binary, folder, False
        self.upstream = ThreadingHTTPServer(("127.0.0.1", 0), Upstream)
        threading.Thread(target=self.upstream.serve_forever, daemon=True).start()

    @contextmanager
    def gateway(
        self, policy: bytes = b"", name: str = "policy.json", store: str = ""
    ) -> Iterator[Gateway]:
        port, admin = free_port(), free_port()
        config = [
            f"listen = '127.0.0.1:{port}'",
            "workers = 1",
            f"issuer = [{{ secret = '{SECRET}' }}]",
            f"upstream = [{{ url = 'http://127.0.0.1:{self.upstream.server_port}', "
            "dialect = 'restheart' }]",
        ]
        if store:
            config.append(f"admin = {{ listen = '127.0.0.1:{admin}', root_role = 'root' }}")
            config.append(f"store = {{ url = 'file:{store}' }}")
        else:
            config.append(f"policy = {{ files = ['{name}'] }}")
            (self.folder / name).write_bytes(policy)
        (self.folder / "gateway.toml").write_text("\n".join(config))
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(
            [self.binary, "serve"], cwd=self.folder, stdout=quiet, stderr=quiet
        )
        try:
            gateway = Gateway(process, port, admin)
            gateway.wait_until_ready()
            yield gateway
        finally:
            process.terminate()
            process.wait()

    def report(self, measure: Callable[[int], Figures], size: int, unit: str) -> None:
        small, large = measure(size // 10), measure(size)
        for (work, bound), figure in large.items():
            tenth = small[work, bound]
            is_met = figure / tenth <= MAX_GROWTH and (bound is None or figure <= bound)
            self.has_missed |= not is_met
            cells = [work, f"{size:,}", f"{tenth:.1f} {unit}", f"{figure:.1f} {unit}"]
            cells += [f"{figure / tenth:.1f}", "met" if is_met else "MISSED"]
            print(f"| {' | '.join(cells)} |", flush=True)

    def grants(self, count: int) -> Figures:
        figures: Figures = {}
        for kind in ["", ", own fields"]:
            permissions = [
                {"role_Id": "user", "collection": "notes", "action": action}
                | {"conditions": {"n": n}, "fields": ["n", f"f{n}"] if kind else ["*"]}
                for n in range(count)
                for action in ["read", "create", "update", "delete"]
            ]
            with self.gateway(compact({"permissions": permissions})) as gateway:
                for work, bound, method, path, body in [
                    ("list", MAX_GET_MS, "GET", "/notes", None),
                    ("GET by id", MAX_GET_MS, "GET", "/notes/7", None),
                    ("POST", None, "POST", "/notes", {"n": 7, "f7": "new"}),
                    ("PATCH", None, "PATCH", "/notes/7", {"f7": "new"}),
                    ("bulk PATCH", None, "PATCH", "/notes/*?filter=%7B%22n%22:7%7D", {"f7": "new"}),
                    ("DELETE", None, "DELETE", "/notes/7", None),
                ]:
                    figures[f"Grants{kind}: {work}", bound] = gateway.cost(method, path, body)
        return figures

    def claims(self, count: int) -> Figures:
        tags = [f"t{n}" for n in range(count)]
        predicate = "path('/subsets') and bson-request-array-is-subset(key=tags, values=@user.tags)"
        permission = {"role_Id": "user", "collection": "notes", "action": "create"}
        policy = {
            "acl": [{"roles": ["user"], "predicate": predicate}],
            "permissions": [permission | {"conditions": {"tags": {"$nin": "@user.tags"}}}],
        }
        others = [f"u{n}" for n in range(count * 10)]
        with self.gateway(compact(policy)) as gateway:
            return {
                (f"Items in a claim, ten times as many in the body: {work}", None): gateway.cost(
                    "POST", path, {"tags": sent}, token(tags=tags), rounds=3
                )
                for work, path, sent in [
                    ("subset", "/subsets", tags * 10),
                    ("`$nin`", "/notes", others),
                ]
            }

    def keys(self, count: int) -> Figures:
        mongo = {"writeFilter": {"owner": "@user._id"}, "mergeRequest": {"owner": "@user._id"}}
        rule = {"roles": ["user"], "predicate": "true", "mongo": mongo}
        body = {f"k{n}": 0 for n in range(count)}
        with self.gateway(compact({"acl": [rule]})) as gateway:
            return {("Keys in a PATCH", None): gateway.cost("PATCH", "/notes/7", body, rounds=1)}

    def rules(self, count: int) -> Figures:
        rules = [
            {"_id": f"r{n}", "roles": [f"role{n}"]}
            | {"predicate": f"path-prefix('/c{n}') and method(GET)"}
            | {"mongo": {"readFilter": {"owner": "@user._id"}}}
            for n in range(count)
        ]
        policy, store = compact({"acl": rules}), f"{count}.db"
        yaml = b"acl:" + b"".join(b"\n- " + json.dumps(rule).encode() for rule in rules)
        with self.gateway(store=store) as gateway:
            gateway.expect("POST", "/import", policy, port=gateway.admin)
        figures: Figures = {}
        for source, started in [
            ("a JSON file", self.gateway(policy)),
            ("a YAML file", self.gateway(yaml, "policy.yaml")),
            ("SQLite", self.gateway(store=store)),
        ]:
            with started as gateway:
                gateway.expect("GET", f"/c{count - 1}", bearer=token(roles=[f"role{count - 1}"]))
                figures[f"ACL rules from {source}", MAX_MEGABYTES] = gateway.peak_megabytes()
        return figures


def main() -> int:
    rows = {
        "grants": (1000, "ms"),
        "claims": (3000, "ms"),
        "keys": (500_000, "ms"),
        "rules": (100_000, "MB"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=Path("target/release/docgate"))
    parser.add_argument("--rows", nargs="+", choices=rows, default=list(rows))
    parser.add_argument("--divide", type=int, default=1, choices=range(1, 11), help="of every size")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(options.binary.resolve(), Path(folder))
        print("| Work | Size | At a tenth | At that size | Growth | Result |\n" + "|---" * 6 + "|")
        for row in options.rows:
            size, unit = rows[row]
            bench.report(getattr(bench, row), size // options.divide, unit)
    return int(bench.has_missed)


if __name__ == "__main__":
    sys.exit(main())
