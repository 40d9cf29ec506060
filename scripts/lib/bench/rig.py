"""Starts and stops servers. A contender has one core; the load and the upstream share another."""

import json
import os
import socket
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

from soak.provider import openssl
from soak.stage import PATIENCE, wait_until
from soak.upstream import compact

from . import data, settings
from .backends import ENFORCING
from .cases import FILES, Case
from .tokens import Signer

PEERS = Path(os.environ["DOCGATE_BENCH_PEERS"])
NGINX = PEERS / "usr/sbin/nginx"
NJS = PEERS / "usr/lib/nginx/modules/ngx_http_js_module.so"
HAPROXY = PEERS / "usr/sbin/haproxy"
WRK = PEERS / "usr/bin/wrk"
ENVOY = Path(sysconfig.get_path("platlib")) / "envoy/_bin/envoy"
ENVIRONMENT = {"LD_LIBRARY_PATH": ":".join(map(str, PEERS.glob("usr/lib/*-linux-gnu")))}
CORES = sorted(os.sched_getaffinity(0))
CONTENDER_CORE, LOAD_CORE = CORES[-1], CORES[0]

Command = Sequence[str | Path]


class Failure(Exception):
    """Something that would make the figures mean nothing."""


def pinned(core: int, command: Command) -> Command:
    return ["taskset", "--cpu-list", str(core), *command]


@dataclass
class Server:
    port: int
    # None for a backend that is asked directly.
    pid: int | None = None
    # What listens on `port`, and passes each request on over TLS and HTTP/2.
    bridge: "Server | None" = None

    def connect(self) -> HTTPConnection:
        return HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)

    def cpu_seconds(self) -> float | None:
        """User and system time of all its threads. The id is what clock_getcpuclockid(3) gives."""
        return None if self.pid is None else time.clock_gettime(~self.pid << 3 | 2)

    def is_runnable(self) -> bool:
        """Whether any of its threads is running or waiting for a core."""
        for thread in Path(f"/proc/{self.pid}/task").iterdir():
            # A thread may end meanwhile.
            with suppress(FileNotFoundError, ProcessLookupError):
                if (thread / "stat").read_text().rpartition(") ")[2].startswith("R"):
                    return True
        return False

    def megabytes(self, measure: str) -> float | None:
        """`VmRSS` is what is resident now, and `VmHWM` its peak."""
        if self.pid is None:
            return None
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition(f"{measure}:")[2].split()[0]) * 1024 / 1e6


@dataclass
class Rig:
    folder: Path
    docgate: Path
    bare_proxy: Path
    signer: Signer
    upstream: Server = field(init=False)

    @contextmanager
    def static_upstream(self) -> Iterator[None]:
        for path, content in FILES.items():
            file = self.folder / f"files{path}"
            file.parent.mkdir(parents=True, exist_ok=True)
            # With a space after each colon and comma, as RESTHeart and Eve send it.
            file.write_text(json.dumps(content))
        port = free_port()
        command = nginx(self.folder, settings.static_upstream(port))
        with running(pinned(LOAD_CORE, command), self.folder, port) as self.upstream:
            yield

    @contextmanager
    def contender(self, case: Case, database: str = "") -> Iterator[Server]:
        """Always a new process, so that it has seen no token and its peak memory is this case's."""
        upstream = backend_port(case.backend.variable) if case.backend else self.upstream.port
        if case.contender in ("direct", "its own ACL"):
            yield Server(upstream if case.contender == "direct" else backend_port(ENFORCING))
            return
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=self.folder)))
            if case.http2:
                make_certificate(folder)
            port = free_port()
            command = self.configure(case, folder, port, upstream, database)
            server = stack.enter_context(running(pinned(CONTENDER_CORE, command), folder, port))
            if case.http2:
                front = free_port()
                command = haproxy(folder, settings.bridge(front, port))
                bridge = stack.enter_context(running(pinned(LOAD_CORE, command), folder, front))
                server = Server(front, server.pid, bridge)
            yield server

    def configure(
        self, case: Case, folder: Path, port: int, upstream: int, database: str
    ) -> Command:
        key_file = self.signer.public_file
        match case.contender:
            case "hyper alone":
                return [self.bare_proxy, f"127.0.0.1:{port}", f"127.0.0.1:{upstream}"]
            case "nginx":
                return nginx(folder, settings.nginx_proxy(port, upstream, None))
            case "nginx with njs":
                (folder / "mask.js").write_text(settings.NJS_MASK)
                return nginx(folder, settings.nginx_proxy(port, upstream, NJS))
            case "HAProxy":
                return haproxy(folder, settings.haproxy(port, upstream, key_file))
            case "Envoy":
                jwks = json.dumps({"keys": [self.signer.jwk]})
                configuration = settings.envoy(port, upstream, jwks, case.http2)
                (folder / "envoy.json").write_bytes(compact(configuration))
                flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]
                return [ENVOY, "--config-path", "envoy.json", *flags]
            case _:
                url = f"http://127.0.0.1:{upstream}/{database}"
                (folder / "gateway.toml").write_text(settings.docgate(case, port, url, key_file))
                policy = data.policy(case.rules, case.backend.prefix if case.backend else "")
                (folder / "policy.json").write_bytes(compact(policy))
                return [self.docgate, "serve"]


def nginx(folder: Path, configuration: str) -> Command:
    (folder / "nginx.conf").write_text(configuration)
    return [NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]


def haproxy(folder: Path, configuration: str) -> Command:
    (folder / "haproxy.cfg").write_text(configuration)
    return [HAPROXY, "-db", "-f", "haproxy.cfg"]


def make_certificate(folder: Path) -> None:
    """On P-256, so that the handshakes are a small part of the time."""
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
    files = ["-keyout", str(folder / settings.TLS_KEY), "-out", str(folder / settings.TLS_CERT)]
    openssl("req", "-x509", "-subj", "/CN=localhost", *key, *files)


@contextmanager
def running(command: Command, folder: Path, port: int) -> Iterator[Server]:
    log = folder / f"{port}.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            command, cwd=folder, env=os.environ | ENVIRONMENT, stdout=output, stderr=output
        )

    def listens() -> bool:
        if process.poll() is not None:
            raise Failure(f"{' '.join(map(str, command))} did not start:\n{log.read_text()}")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_until(f"port {port} is open", listens)
        yield Server(port, process.pid)
    finally:
        process.kill()
        process.wait()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def backend_port(variable: str) -> int:
    url = urlsplit(os.environ[variable])
    if url.hostname != "127.0.0.1" or not url.port:
        raise Failure(f"{variable} must name 127.0.0.1 and a port: load goes to loopback only")
    return url.port
