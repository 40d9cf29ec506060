"""Callers that take all the memory that legal requests can, at the default limits."""

import asyncio
import socket
import time
from collections.abc import Callable
from contextlib import closing, suppress
from http.client import HTTPConnection
from typing import NamedTuple

from .stage import MASKED, ORDERS_RULE, OWN, PATIENCE, STORE, Finding, Stage, rule
from .upstream import STALLED, USERS, compact
from .witness import BYSTANDER, Witness

CAP_MB = 512
RULES = [
    ORDERS_RULE,
    rule("/archive", MASKED),
    rule("/drafts", {"readFilter": OWN, "writeFilter": OWN}),
]


class Demand(NamedTuple):
    """Each connection sends the request, made with a token, and reads nothing."""

    connections: int
    request: Callable[[str], list[bytes]]


def head(method: str, path: str, token: str, *headers: str) -> bytes:
    lines = [f"{method} {path} HTTP/1.1", "Host: soak", f"Authorization: Bearer {token}", *headers]
    return "\r\n".join([*lines, "", ""]).encode()


def writes(count: int, value: object) -> list[Demand]:
    """Half of them get no answer from the upstream, and the others make way for more."""
    body = compact(value)
    headers = ["Content-Type: application/json", f"Content-Length: {len(body)}"]

    def to(path: str) -> Demand:
        return Demand(count // 2, lambda token: [head("PATCH", path, token, *headers), body])

    return [to(STALLED), to("/drafts/1")]


def demands() -> dict[str, list[Demand]]:
    padding = "X-Padding: " + "x" * 60_000
    return {
        "writes": [
            *writes(40, {"a": [0] * 500_000}),
            *writes(500, {"a": [0] * 32_000}),
            *writes(20, {"a": "x" * 16_000_000}),
            *writes(10, {f"k{number}": 0 for number in range(500_000)}),
        ],
        "unread lists": [
            Demand(1_000, lambda token: [head("GET", "/archive", token, "X-Megabytes: 100")])
        ],
        "long heads": [
            Demand(2_000, lambda token: [head("GET", STALLED, token, padding)]),
            Demand(6_000, lambda token: [head("GET", "/orders", token, padding)[:-4]]),
        ],
    }


async def hold(port: int, pieces: list[bytes], delay: float) -> None:
    await asyncio.sleep(delay)
    loop = asyncio.get_running_loop()
    with socket.socket() as client, suppress(ConnectionError):
        client.setblocking(False)
        # So that the gateway has to hold what is unread, and not the kernel.
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        await loop.sock_connect(client, ("127.0.0.1", port))
        for piece in pieces:
            await loop.sock_sendall(client, piece)
        await asyncio.Event().wait()


async def press(
    stage: Stage, port: int, mix: list[Demand], callers: list[str], seconds: int
) -> None:
    """The connections arrive over the first half of the time. It ends early past the cap."""
    tasks = []
    for count, request in mix:
        requests = [request(stage.key.tokens[caller]) for caller in callers]
        for number in range(count):
            pieces, delay = requests[number % len(requests)], number / count * seconds / 2
            tasks.append(asyncio.create_task(hold(port, pieces, delay)))
    end = time.monotonic() + seconds
    while time.monotonic() < end and stage.megabytes() <= CAP_MB:
        await asyncio.sleep(0.05)
    for task in tasks:
        task.cancel()


def run(stage: Stage, kinds: list[str], many: bool, seconds: int) -> list[Finding]:
    callers = [user for user in USERS if user != BYSTANDER] if many else USERS[:1]
    name = f"greedy, {' and '.join(kinds)} by {len(callers)}"
    mix = [demand for kind in kinds for demand in demands()[kind]]
    stage.start_gateway(RULES)
    witness = Witness(stage, RULES)
    asyncio.run(press(stage, stage.port, mix, callers, seconds))
    served, peak = witness.finish(name), stage.megabytes("VmHWM")
    return [served, Finding(peak <= CAP_MB, f"{name}: peak of {peak:.0f} MB")]


def admin(stage: Stage, seconds: int) -> list[Finding]:
    """A root reads a long history, and then a user fills the admin listener."""
    stage.start_gateway(RULES, STORE)
    witness, name = Witness(stage, RULES), "greedy, admin API"
    root = {"Authorization": f"Bearer {stage.key.sign('operator', 'root')}"}
    with closing(HTTPConnection("127.0.0.1", stage.admin_port, timeout=PATIENCE)) as connection:

        def send(method: str, path: str, value: object = None) -> int:
            body = compact(value) if value else None
            connection.request(method, path, body, {**root, "Content-Type": "application/json"})
            response = connection.getresponse()
            size = sum(map(len, iter(lambda: response.read(1 << 20), b"")))
            if response.status >= 300:
                raise RuntimeError(f"{method} {path} got {response.status}")
            return size

        send("POST", "/roles", {"_id": "x"})
        for number in range(1024):
            grant = {"id": f"c{number}", "op": "read", "path": f"collection/c{number}"}
            send("PUT", f"/roles/x/capabilities/c{number}", grant)
        shown = send("GET", "/history?pagesize=1000")
    body = compact({"request": {"method": "POST", "path": "/orders", "body": {"a": [0] * 500_000}}})
    headers = ["Content-Type: application/json", f"Content-Length: {len(body)}"]
    decide = Demand(60, lambda token: [head("POST", "/decide", token, *headers), body])
    asyncio.run(
        press(stage, stage.admin_port, [decide, Demand(1000, lambda _: [])], USERS[:1], seconds)
    )
    served, peak = witness.finish(name), stage.megabytes("VmHWM")
    stored = (stage.folder / "policy.db").stat().st_size
    return [
        served,
        Finding(peak <= CAP_MB, f"{name}: peak of {peak:.0f} MB"),
        Finding(
            stored < shown / 10,
            f"{name}: a history of {shown / 1e6:.0f} MB is stored in {stored / 1e6:.1f} MB",
        ),
    ]
