"""Starts and stops servers. A contender has one core; the load and the upstream share another."""

import json
import os
import socket
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

from soak.stage import PATIENCE, wait_until
from soak.upstream import compact

from . import data, settings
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
    # The database behind a real backend, by the work that is done on it.
    databases: dict[str, str] = field(default_factory=dict)

    @contextmanager
    def static_upstream(self) -> Iterator[None]:
        for path, content in FILES.items():
            file = self.folder / f"files{path}"
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(compact(content))
        port = free_port()
        command = nginx(self.folder, settings.static_upstream(port))
        with running(pinned(LOAD_CORE, command), self.folder, port) as self.upstream:
            yield

    @contextmanager
    def contender(self, case: Case) -> Iterator[Server]:
        """Always a new process, so that it has seen no token and its peak memory is this case's."""
        upstream = backend_port(case.backend.variable) if case.backend else self.upstream.port
        if case.contender == "direct":
            yield Server(upstream)
            return
        with tempfile.TemporaryDirectory(dir=self.folder) as name:
            folder, port = Path(name), free_port()
            command = self.configure(case, folder, port, upstream)
            with running(pinned(CONTENDER_CORE, command), folder, port) as server:
                yield server

    def configure(self, case: Case, folder: Path, port: int, upstream: int) -> Command:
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
                text = settings.haproxy(port, upstream, key_file)
                (folder / "haproxy.cfg").write_text(text)
                return [HAPROXY, "-db", "-f", "haproxy.cfg"]
            case "Envoy":
                jwks = json.dumps({"keys": [self.signer.jwk]})
                (folder / "envoy.json").write_bytes(compact(settings.envoy(port, upstream, jwks)))
                flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]
                return [ENVOY, "--config-path", "envoy.json", *flags]
            case _:
                url = f"http://127.0.0.1:{upstream}/{self.databases.get(case.work, '')}"
                (folder / "gateway.toml").write_text(settings.docgate(case, port, url, key_file))
                is_shared = case.backend and not case.streams
                policy = data.policy(case.rules, data.OWN_ACCOUNT if is_shared else data.OWN)
                (folder / "policy.json").write_bytes(compact(policy))
                return [self.docgate, "serve"]


def nginx(folder: Path, configuration: str) -> Command:
    (folder / "nginx.conf").write_text(configuration)
    return [NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]


@contextmanager
def running(command: Command, folder: Path, port: int) -> Iterator[Server]:
    log = folder / "output.log"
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
