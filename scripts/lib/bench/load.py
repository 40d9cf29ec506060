"""One round of a group before the static upstream: flat out in turns, then at a fixed rate."""

import itertools
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import NamedTuple

from .call import Call, static_calls
from .cases import LOOKED_UP, Case
from .results import Figures, blaming
from .rig import Failure, Rig, Server
from .slices import KEEP_ALIVE, Flood, take_turns
from .tokens import CALLERS

NEW_TOKENS_PER_SECOND = 20_000
MOST_NEW_TOKENS = 100_000
PACED_SECONDS = 1


class Tokens(NamedTuple):
    paced: list[str]
    flooded: list[str]


def measure(rig: Rig, group: list[Case], seconds: int, paces: bool) -> Figures:
    """Samples by metric: `cpu` in µs, `start` and `latency` in ms, and `memory` in MB."""
    results: Figures = {case: {} for case in group}
    tokens = {case: tokens_of(rig, case, seconds) for case in group}
    with ExitStack() as stack:
        floods = []
        for case in group:
            with blaming(case):
                server = stack.enter_context(rig.contender(case))
                calls = static_calls(case, tokens[case].flooded)
                settle(rig, case, server)
                if start := server.cpu_seconds():
                    results[case]["start"] = [start * 1e3]
                if case == LOOKED_UP:
                    fill_lookup_cache(server, calls)
                elif case.contender in ("docgate", "Envoy") and not case.new_tokens:
                    fill_token_cache(server, tokens[case].flooded)
            floods.append(Flood(case, server, calls))

        # Over the whole flood, so that work put off until another's slice is charged too.
        before = [flood.server.cpu_seconds() for flood in floods]
        take_turns(rig, floods, seconds)
        after = [flood.server.cpu_seconds() for flood in floods]
        for flood, first, last in zip(floods, before, after, strict=True):
            results[flood.case]["throughput"] = [flood.answers / flood.seconds]
            if first and last:
                results[flood.case]["cpu"] = [(last - first) / flood.answers * 1e6]
            if memory := flood.server.megabytes("VmHWM"):
                results[flood.case]["memory"] = [memory]

        if paces:
            # Or one contender would close its idle connections during another's fixed rate.
            time.sleep(2 * KEEP_ALIVE)
            for case, server in ((flood.case, flood.server) for flood in floods):
                with blaming(case):
                    settle(rig, case, server)
                    calls = static_calls(case, tokens[case].paced)
                    results[case]["latency"] = list(pace(server, calls, case.rate))
    return results


def tokens_of(rig: Rig, case: Case, seconds: int) -> Tokens:
    paced = case.rate * PACED_SECONDS
    if not case.new_tokens:
        callers = rig.signer.distinct(CALLERS)
        return Tokens(callers[:paced], callers)
    stock = rig.signer.distinct(paced + min(seconds * NEW_TOKENS_PER_SECOND, MOST_NEW_TOKENS))
    return Tokens(stock[:paced], stock[paced:])


def fill_token_cache(server: Server, tokens: list[str]) -> None:
    """Each token is verified, and its request then refused, so that no backend is kept busy."""
    with closing(server.connect()) as connection:
        for token in tokens:
            status, _ = Call("GET", "/customers", token).send(connection)
            if status != 403:
                raise Failure(f"a caller's first request, on a path with no rule, got {status}")


def fill_lookup_cache(server: Server, calls: list[Call]) -> None:
    with closing(server.connect()) as connection:
        for call in calls:
            call.answer(connection)


def settle(rig: Rig, case: Case, server: Server) -> None:
    """One request, which waits behind a start, or opens a connection to the upstream."""
    [call] = static_calls(case, [rig.signer.usual])
    call.send_to(server)


def pace(server: Server, calls: list[Call], rate: int) -> Iterator[float]:
    """Each latency counts from when its request was due, so a stall is charged to all it delays."""
    with closing(server.connect()) as connection:
        connection.connect()
        start = time.perf_counter()
        for due, call in zip(itertools.count(start, 1 / rate), calls, strict=False):
            if time.perf_counter() > start + 2 * PACED_SECONDS:
                return
            time.sleep(max(0, due - time.perf_counter()))
            call.answer(connection)
            yield (time.perf_counter() - due) * 1e3
