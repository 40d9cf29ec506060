"""A gateway, two replicas and a key provider, in a folder of their own."""

import os
import re
import select
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple, Self

from . import upstream
from .provider import ISSUER, Key, Provider

PATIENCE = 30
OWN = {"owner": "@user._id"}
MASKED = {"projectResponse": {"secret": 0}}
STORE = """
    admin.listen = "127.0.0.1:0"
    admin.root_role = "root"
    store.url = "file:policy.db"
"""


class Finding(NamedTuple):
    met: bool
    text: str


def rule(path: str, mongo: object) -> object:
    return {"_id": path, "roles": ["user"], "predicate": f"path-prefix('{path}')", "mongo": mongo}


ORDERS_RULE = rule("/orders", {"readFilter": OWN, "mergeRequest": OWN, **MASKED})


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {PATIENCE} s until {what}")
        time.sleep(0.05)


def ask(
    connection: HTTPConnection, path: str, token: str | None = None, body: bytes | None = None
) -> tuple[int, bytes]:
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    if body:
        headers["Content-Type"] = "application/json"
    connection.request("POST" if body else "GET", path, body, headers)
    response = connection.getresponse()
    return response.status, response.read()


class Replica:
    def __init__(self, journal: Path) -> None:
        self.journal = journal
        # Keeps the port from other programs while the replica is down.
        self.reservation = socket.socket()
        self.reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        self.reservation.bind(("127.0.0.1", 0))
        self.port = self.reservation.getsockname()[1]
        self.start()

    def start(self) -> None:
        command = [sys.executable, upstream.__file__, str(self.port), str(self.journal)]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE)
        if not (self.process.stdout and self.process.stdout.readline()):
            raise RuntimeError("a replica did not start")

    def kill(self) -> None:
        self.process.kill()
        self.process.communicate()


class Stage(ExitStack):
    def __init__(self, binary: Path) -> None:
        super().__init__()
        self.binary = binary

    def __enter__(self) -> Self:
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="docgate-soak-")))
        self.journal = self.folder / "writes.jsonl"
        self.journal.touch()
        self.key = Key(self.folder, "key0")
        self.provider = self.enter_context(Provider(self.key))
        self.callback(self.provider.shutdown)
        self.replicas = [Replica(self.journal), Replica(self.journal)]
        for replica in self.replicas:
            self.callback(replica.kill)
        return self

    def start_gateway(
        self, rules: list[object], more_config: str = "", pipe: tuple[int, int] | None = None
    ) -> None:
        """Standard error goes to a file, or to a `pipe` that is read only until the ports show."""
        self.write_policy(rules)
        config = f"""
            listen = "127.0.0.1:0"
            workers = 2
            metrics.listen = "127.0.0.1:0"
            log.decisions = "decisions.log"
            policy.files = "policy.json"
            {more_config}
            [[issuer]]
            issuer = "{ISSUER}"
            audience = "soak"
            jwks_url = "{self.provider.url}"
            keys_min_age_seconds = 2
            keys_max_age_seconds = 2
            refetch_seconds = 1
            [[upstream]]
            url = {[f"http://127.0.0.1:{replica.port}" for replica in self.replicas]}
            dialect = "restheart"
        """
        (self.folder / "gateway.toml").write_text(config)
        messages = self.folder / "stderr.log"
        with messages.open("w") as file:
            self.gateway = subprocess.Popen(
                [self.binary, "serve"],
                cwd=self.folder,
                stderr=pipe[1] if pipe else file,
                # SIGXFSZ stays ignored, so a limit on file sizes acts as a full disk does.
                restore_signals=False,
            )
        self.callback(self.gateway.wait)
        self.callback(self.gateway.kill)

        def ports() -> dict[str, str]:
            if pipe and select.select([pipe[0]], [], [], 0)[0]:
                messages.write_bytes(messages.read_bytes() + os.read(pipe[0], 1 << 16))
            text = messages.read_text()
            if self.gateway.poll() is not None:
                raise RuntimeError(f"the gateway did not start:\n{text}")
            return dict(
                re.findall(r"(API|metrics listening|listening) on https?://127.0.0.1:(\d+)", text)
            )

        listeners = 2 + ("admin.listen" in more_config)
        wait_until("the gateway listens", lambda: len(ports()) == listeners)
        self.port, self.probe_port = int(ports()["listening"]), int(ports()["metrics listening"])
        self.admin_port = int(ports().get("API", 0))
        wait_until("the gateway is ready", lambda: self.probe("/readyz")[0] == 200)

    def write_policy(self, rules: list[object]) -> None:
        draft = self.folder / ".policy"
        draft.write_bytes(upstream.compact({"acl": rules}))
        draft.rename(self.folder / "policy.json")

    def connect(self) -> HTTPConnection:
        return HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)

    def probe(self, path: str) -> tuple[int, bytes]:
        with closing(HTTPConnection("127.0.0.1", self.probe_port, timeout=PATIENCE)) as connection:
            return ask(connection, path)

    def metric(self, name: str) -> int:
        samples = self.probe("/metrics")[1].decode().splitlines()
        sample = next(line for line in samples if line.startswith(f"docgate_{name} "))
        return int(float(sample.split()[1]))

    def megabytes(self, field: str = "VmRSS") -> float:
        """The gateway's resident memory, or with VmHWM its peak."""
        lines = Path(f"/proc/{self.gateway.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6
