"""Who is asked to do what, and what the right answer is."""

from dataclasses import dataclass, field, replace
from typing import Literal

from .backends import BACKENDS, STAND_IN, Backend
from .data import REFERENCE, Document, masked, memberships, new_order, order, orders
from .tokens import USER

Contender = Literal[
    "docgate", "hyper alone", "nginx", "nginx with njs", "HAProxy", "Envoy", "direct", "its own ACL"
]
Operation = Literal["list", "read", "patch"]


@dataclass(frozen=True)
class Case:
    work: str
    path: str
    answer: object = field(default=None, compare=False)
    body: Document | None = field(default=None, compare=False)
    contender: Contender = "docgate"
    rules: int = 1_000
    connections: int = 64
    # Requests a second while latency is measured.
    rate: int = 1_000
    new_tokens: bool = False
    logs: bool = False
    # Whether the contender is asked over TLS and HTTP/2.
    http2: bool = False
    backend: Backend | None = None
    # What is done with the backend's seeded orders.
    operation: Operation | None = None
    # The query parameter that asks for a join, and its value.
    join: tuple[str, str] | None = None
    # Whether `path` is a change stream. Then `rate` is that of the writes.
    streams: bool = False

    def by(self, contender: Contender) -> "Case":
        return replace(self, contender=contender)


ORDER_PATH = f"/orders/{1:024x}"
# What the static upstream serves.
FILES = {
    ORDER_PATH: order(1),
    "/own": [order(1)],
    "/shared": [order(1)],
    "/memberships": memberships(),
    "/masked": orders(100),
    "/mixed": orders(100),
    "/large": orders(1_000),
}

GET = Case("1 KB GET", ORDER_PATH, order(1))
HTTP2 = replace(GET, work="1 KB GET, TLS and HTTP/2", http2=True)
LOGGED = replace(GET, work="1 KB GET, decision log on", logs=True)
NEW_TOKENS = replace(GET, work="1 KB GET, new tokens", new_tokens=True)
FILTERED = Case("1 KB list, plain filter", "/own", [order(1)])
LOOKED_UP = Case("1 KB list, cached lookup", "/shared", [order(1)])
POST = Case("1 KB POST", "/orders", body=new_order(1))

UNTOUCHED = Case("100 KB list, untouched", "/masked", orders(100), contender="nginx", rate=200)
MASKED = Case("100 KB list, masked", "/masked", [*map(masked, orders(100))], rate=200)
MIXED = Case(
    "100 KB list, masks by document",
    "/mixed",
    [each if each["owner"] == USER else masked(each) for each in orders(100)],
    rate=200,
)

MORE_RULES = replace(GET, work="1 KB GET, 10,000 rules", rules=10_000)
MORE_CONNECTIONS = replace(GET, work="1 KB GET, 640 connections", connections=640)
LARGER_LIST = Case("1 MB list, masked", "/large", [*map(masked, orders(1_000))], rate=20)
LARGER_POST = Case("10 KB POST", "/orders", body=new_order(10))

WORKS: dict[Operation, str] = {"list": "List from", "read": "Read by id from", "patch": "PATCH on"}


def on_backend(backend: Backend, operation: Operation) -> Case:
    work = f"{WORKS[operation]} {backend.name}"
    return Case(work, "/orders", connections=16, backend=backend, operation=operation)


JOINS = [
    replace(on_backend(backend, "list"), work=f"Joined list from {backend.name}", join=join)
    for backend, join in {
        BACKENDS["eve"]: ("embedded", f'{{"{REFERENCE}":1}}'),
        BACKENDS["restify"]: ("populate", REFERENCE),
    }.items()
]
STREAM = Case("Change stream", "/orders/_streams/all", rate=100, backend=STAND_IN, streams=True)
