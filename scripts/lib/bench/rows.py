"""The targets. Most are a ratio of one metric between two cases of the same run."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import sub, truediv

from .backends import BACKENDS, RESTHEART
from .cases import (
    FILTERED,
    GET,
    HTTP2,
    JOINS,
    LARGER_LIST,
    LARGER_POST,
    LOGGED,
    LOOKED_UP,
    MASKED,
    MIXED,
    MORE_CONNECTIONS,
    MORE_RULES,
    NEW_TOKENS,
    POST,
    STREAM,
    UNTOUCHED,
    WORKS,
    Case,
    on_backend,
)
from .decision import Decision

AnyCase = Case | Decision


@dataclass(frozen=True)
class Target:
    work: str
    ratio: str
    metric: str
    over: AnyCase
    under: AnyCase
    must: float | None
    aim: float | None
    more_is_better: bool = False
    compare: Callable[[float, float], float] = truediv
    # The metric of `under`, if it is another.
    under_metric: str | None = None
    # A target whose ratio in the same round divides this one's.
    baseline: "Target | None" = None

    @property
    def cases(self) -> list[AnyCase]:
        return [self.over, self.under, *(self.baseline.cases if self.baseline else [])]


@dataclass(frozen=True)
class Row:
    targets: list[Target]
    # Measured for comparison when every row is run.
    others: list[Case] = field(default_factory=list)


def cpu(
    work: str, of: str, over: AnyCase, under: AnyCase, must: float, aim: float | None
) -> Target:
    return Target(work, f"CPU to {of}", "cpu", over, under, must, aim)


def beside_hyper(work: str, case: Case, must: float, aim: float) -> list[Target]:
    """With the same ratio for a proxy that does nothing but call hyper."""
    nginx, bare = case.by("nginx"), case.by("hyper alone")
    return [
        cpu(work, "nginx with no auth", case, nginx, must, aim),
        Target("The same through hyper alone", "CPU to nginx", "cpu", bare, nginx, None, None),
    ]


def beside_direct(of: str, case: Case, must: float, aim: float | None) -> Target:
    ratio, direct = f"throughput to {of}", case.by("direct")
    return Target(case.work, ratio, "throughput", case, direct, must, aim, more_is_better=True)


def beside_own_acl(case: Case) -> Target:
    ratio, own = "throughput to its own ACL", case.by("its own ACL")
    return Target(case.work, ratio, "throughput", case, own, 1, None, more_is_better=True)


def growth(work: str, larger: Case, usual: Case, metric: str) -> list[Target]:
    """Linear growth is the aim, and a fifth more is allowed for noise."""
    name = {"cpu": "CPU", "start": "start-up CPU"}[metric]
    return [
        Target(work, f"{name} to that at a tenth", metric, larger, usual, 12, 10),
        Target(work, "memory to that at a tenth", "memory", larger, usual, 12, 10),
    ]


NGINX, ENVOY = GET.by("nginx"), GET.by("Envoy")
SEEN = "1 KB GET, 1,000 rules, filter pushed down"
SECURE = "1 KB GET over TLS and HTTP/2"
UNSEEN = "A token never seen before on each request"
CACHED = "1 KB list, cached lookup of 20 values"
MEMORY = "Memory at 64 connections"
CONNECTIONS = "Ten times the connections"
OWN_GROWTH = Target(CONNECTIONS, "CPU to that at a tenth", "cpu", MORE_CONNECTIONS, GET, None, None)
NGINX_GROWTH = replace(
    OWN_GROWTH,
    ratio="nginx's CPU to that at a tenth",
    over=MORE_CONNECTIONS.by("nginx"),
    under=NGINX,
)

ROWS = {
    "get": Row(beside_hyper(SEEN, GET, 1.4, 1.0), [GET.by("HAProxy")]),
    "http2": Row([cpu(SECURE, "Envoy with JWT and one rule", HTTP2, HTTP2.by("Envoy"), 0.5, 0.3)]),
    "log": Row([cpu("The GET with the decision log on", "the log off", LOGGED, GET, 1.15, 1.05)]),
    "lookup": Row([cpu(CACHED, "a plain filter", LOOKED_UP, FILTERED, 1.25, None)]),
    "token": Row(
        [cpu(UNSEEN, "HAProxy", NEW_TOKENS, NEW_TOKENS.by("HAProxy"), 1.2, 0.9)],
        [NEW_TOKENS.by("Envoy")],
    ),
    "mask": Row(
        [cpu("100 KB list, two fields masked", "nginx, untouched", MASKED, UNTOUCHED, 3, 1.5)],
        [MASKED.by("nginx with njs")],
    ),
    "mixed": Row(
        [cpu("100 KB list, masks that differ by document", "one mask", MIXED, MASKED, 2, 1.3)]
    ),
    "post": Row(beside_hyper("1 KB POST, checked and stamped", POST, 1.6, 1.1)),
    "decision": Row(
        [
            Target(
                "Decision at 100,000 rules",
                "time to that at 100",
                "cpu",
                Decision("docgate", 100_000),
                Decision("docgate", 100),
                must=2,
                aim=1.2,
            )
        ]
    ),
    "cedar": Row(
        [
            Target(
                "Decision at 1,000 rules",
                "Cedar's time to docgate's",
                "cpu",
                Decision("Cedar", 1_000),
                Decision("docgate", 1_000),
                must=10,
                aim=100,
                more_is_better=True,
            )
        ]
    ),
    "memory": Row(
        [
            Target(MEMORY, "peak to Envoy's", "memory", GET, ENVOY, must=0.5, aim=0.25),
            Target(MEMORY, "peak to nginx's", "memory", GET, NGINX, must=None, aim=2),
        ]
    ),
    "backend": Row(
        [
            beside_direct("asking directly", on_backend(backend, "list"), 0.9, 0.97)
            for backend in BACKENDS.values()
        ]
    ),
    "by-id": Row(
        [
            beside_direct("asking directly", on_backend(backend, "read"), 0.85, 0.95)
            for backend in BACKENDS.values()
        ]
    ),
    "patch": Row(
        [
            beside_direct("asking directly", on_backend(backend, "patch"), must, 0.95)
            for backend in BACKENDS.values()
            for must in [0.85 if backend.filters_writes else 0.5]
        ]
    ),
    "restheart": Row([beside_own_acl(on_backend(RESTHEART, operation)) for operation in WORKS]),
    "join": Row([beside_direct("its own join", case, 0.8, None) for case in JOINS]),
    "stream": Row(
        [
            Target(
                "Change stream, owner filter",
                "ms added to the direct p99",
                "p99",
                STREAM,
                STREAM.by("direct"),
                must=100,
                aim=None,
                compare=sub,
            ),
            Target(
                "Change stream, owner filter",
                "memory in the last third to the first",
                "last third",
                STREAM,
                STREAM,
                must=1.1,
                aim=None,
                under_metric="first third",
            ),
        ]
    ),
    "growth": Row(
        [
            *growth("Ten times the rules", MORE_RULES, GET, "start"),
            *growth("Ten times the list", LARGER_LIST, MASKED, "cpu"),
            *growth("Ten times the POST body", LARGER_POST, POST, "cpu"),
        ]
    ),
    "connections": Row(
        [
            replace(
                OWN_GROWTH,
                ratio="growth in CPU a request to nginx's growth",
                must=1.15,
                aim=1.0,
                baseline=NGINX_GROWTH,
            ),
            OWN_GROWTH,
            NGINX_GROWTH,
            Target(
                CONNECTIONS, "memory to that at a tenth", "memory", MORE_CONNECTIONS, GET, 12, 10
            ),
        ]
    ),
}
