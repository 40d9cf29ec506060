"""The targets. Most are a ratio of one metric between two cases of the same run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from operator import sub, truediv

from .cases import (
    BACKENDS,
    FILTERED,
    GET,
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
    Case,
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


def beside_direct(work: str, of: str, case: Case, must: float, aim: float | None) -> Target:
    ratio, direct = f"throughput to {of}", case.by("direct")
    return Target(work, ratio, "throughput", case, direct, must, aim, more_is_better=True)


def growth(work: str, larger: Case, usual: Case, metric: str, linear: float) -> list[Target]:
    """Linear growth is the aim, and a fifth more is allowed for noise."""
    name = {"cpu": "CPU", "start": "start-up CPU"}[metric]
    return [
        Target(work, f"{name} to that at a tenth", metric, larger, usual, linear * 1.2, linear),
        Target(work, "memory to that at a tenth", "memory", larger, usual, 12, 10),
    ]


NGINX, ENVOY = GET.by("nginx"), GET.by("Envoy")
SEEN = "1 KB GET, RS256 tokens seen before, filter pushed down"
UNSEEN = "A token never seen before on each request"
CACHED = "1 KB list, cached lookup of 20 values"
MEMORY = "Memory at 64 connections"
CONNECTIONS = "Ten times the connections"
# The total is linear if the cost of a request stays the same.
CONNECTIONS_CPU, CONNECTIONS_MEMORY = growth(CONNECTIONS, MORE_CONNECTIONS, GET, "cpu", 1)

ROWS = {
    "get": Row(beside_hyper(SEEN, GET, 1.4, 0.9), [GET.by("HAProxy")]),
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
            Target(MEMORY, "peak to Envoy's", "memory", GET, ENVOY, must=0.5, aim=None),
            Target(MEMORY, "peak to nginx's", "memory", GET, NGINX, must=None, aim=2),
        ]
    ),
    "backend": Row(
        [
            beside_direct(f"{case.work}, owner filter", "asking directly", case, 0.9, 0.97)
            for case in BACKENDS.values()
        ]
    ),
    "join": Row([beside_direct(case.work, "its own join", case, 0.8, None) for case in JOINS]),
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
            *growth("Ten times the rules", MORE_RULES, GET, "start", 10),
            *growth("Ten times the list", LARGER_LIST, MASKED, "cpu", 10),
            *growth("Ten times the POST body", LARGER_POST, POST, "cpu", 10),
            CONNECTIONS_CPU,
            # Shows how much of that growth any proxy has on this machine.
            Target(
                CONNECTIONS,
                "nginx's CPU to that at a tenth",
                "cpu",
                MORE_CONNECTIONS.by("nginx"),
                NGINX,
                must=None,
                aim=None,
            ),
            CONNECTIONS_MEMORY,
        ]
    ),
}
