"""One timed run of a group of cases: flat out in turns, then each at a fixed rate."""

import itertools
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import NamedTuple

from soak.stage import ask

from .call import Call, call_of
from .cases import LOOKED_UP, Case
from .rig import Failure, Rig, Server
from .slices import KEEP_ALIVE, Flood, take_turns
from .tokens import CALLERS

NEW_TOKENS_PER_SECOND = 20_000
MOST_NEW_TOKENS = 100_000
PACED_SECONDS = 1


class Tokens(NamedTuple):
    paced: list[str]
    flooded: list[str]


def measure(rig: Rig, group: list[Case], seconds: int) -> dict[Case, dict[str, list[float]]]:
    """Samples by metric: `cpu` in µs, `start` and `latency` in ms, and `memory` in MB."""
    results: dict[Case, dict[str, list[float]]] = {case: {} for case in group}
    tokens = {case: tokens_of(rig, case, seconds) for case in group}
    with ExitStack() as stack:
        floods = []
        for case in group:
            server, call = stack.enter_context(rig.contender(case)), call_of(rig, case)
            settle(server, call)
            if start := server.cpu_seconds():
                results[case]["start"] = [start * 1e3]
            if case.contender in ("docgate", "Envoy") and not case.new_tokens:
                fill_token_cache(server, tokens[case].flooded)
            if case == LOOKED_UP:
                fill_lookup_cache(server, call, tokens[case].flooded)
            floods.append(Flood(case, server, call, tokens[case].flooded))

        # Over the whole flood, so that work put off until another's slice is charged too.
        before = [flood.server.cpu_seconds() for flood in floods]
        take_turns(rig, floods, seconds)
        after = [flood.server.cpu_seconds() for flood in floods]
        for flood, first, last in zip(floods, before, after, strict=True):
            results[flood.case]["throughput"] = [flood.answers / flood.seconds]
            if first and last:
                results[flood.case]["cpu"] = [(last - first) / flood.answers * 1e6]

        # Or one contender would close its idle connections during another's fixed rate.
        time.sleep(2 * KEEP_ALIVE)
        for flood in floods:
            case, server, call = flood.case, flood.server, flood.call
            settle(server, call)
            results[case]["latency"] = list(pace(server, call, case.rate, tokens[case].paced))
            if memory := server.megabytes("VmHWM"):
                results[case]["memory"] = [memory]
    return results


def tokens_of(rig: Rig, case: Case, seconds: int) -> Tokens:
    paced = case.rate * PACED_SECONDS
    if not case.new_tokens:
        callers = rig.signer.distinct(CALLERS)
        return Tokens(callers[:paced], callers)
    stock = rig.signer.distinct(paced + min(seconds * NEW_TOKENS_PER_SECOND, MOST_NEW_TOKENS))
    return Tokens(stock[:paced], stock[paced:])


def warm_up(rig: Rig, case: Case, seconds: int) -> None:
    """For a backend, which outlives the runs and may compile its code as it goes."""
    with rig.contender(case) as server:
        take_turns(rig, [Flood(case, server, call_of(rig, case), [rig.signer.usual])], seconds)


def fill_token_cache(server: Server, tokens: list[str]) -> None:
    """Each token is verified, and its request then refused, so that no backend is kept busy."""
    with closing(server.connect()) as connection:
        for token in tokens:
            status, _ = ask(connection, "/customers", token)
            if status != 403:
                raise Failure(f"a caller's first request, on a path with no rule, got {status}")


def fill_lookup_cache(server: Server, call: Call, tokens: list[str]) -> None:
    with closing(server.connect()) as connection:
        for token in tokens:
            status, _ = ask(connection, call.path, token)
            if status != 200:
                raise Failure(f"a caller's first lookup got {status}")


def settle(server: Server, call: Call) -> None:
    """One request, which waits behind a start, or opens a connection to the upstream."""
    with closing(server.connect()) as connection:
        ask(connection, call.path, call.token, call.body)


def pace(server: Server, call: Call, rate: int, tokens: list[str]) -> Iterator[float]:
    """Each latency counts from when its request was due, so a stall is charged to all it delays."""
    with closing(server.connect()) as connection:
        connection.connect()
        start = time.perf_counter()
        for due, token in zip(itertools.count(start, 1 / rate), tokens, strict=False):
            if time.perf_counter() > start + 2 * PACED_SECONDS:
                return
            time.sleep(max(0, due - time.perf_counter()))
            status, _ = ask(connection, call.path, token, call.body)
            if status >= 300:
                raise Failure(f"status {status} at the fixed rate")
            yield (time.perf_counter() - due) * 1e3
