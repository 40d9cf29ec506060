"""Floods the cases of a group in short turns, so that the machine's drift weighs on all alike."""

import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass

from . import wrk
from .call import Call
from .cases import Case
from .results import blaming
from .rig import Rig, Server

SLICE = 0.1
LONGEST_DRAIN = 0.5
DRAIN_POLL = 0.0005
# docgate closes an upstream connection that has been idle for this long.
KEEP_ALIVE = 1.5


@dataclass
class Flood:
    """What to send to a running contender, and then what came of it."""

    case: Case
    server: Server
    calls: list[Call]
    answers: int = 0
    # Its own slices and their drains.
    seconds: float = 0


def take_turns(rig: Rig, floods: list[Flood], seconds: int) -> None:
    """Each case keeps its wrk and its connections from the first slice to the last."""
    with ExitStack() as stack:
        loads = []
        for flood in floods:
            connections, repeats = flood.case.connections, not flood.case.new_tokens
            with blaming(flood.case):
                ready = wrk.ready(rig, flood.server, flood.calls, connections, repeats)
                loads.append(stack.enter_context(ready))
        waiting = list(zip(floods, loads, strict=True))
        longest_cycle = 0.0
        for left in reversed(range(round(seconds / SLICE))):
            start = time.perf_counter()
            waiting = [each for each in waiting if run_slice(rig, *each, is_last=not left)]
            longest_cycle = max(longest_cycle, time.perf_counter() - start)
        # Only now, since a wrk takes time to work out its statistics.
        for flood, load in zip(floods, loads, strict=True):
            with blaming(flood.case):
                flood.answers = load.answers()
    if longest_cycle > KEEP_ALIVE:
        print(
            f"warning: a cycle took {longest_cycle:.1f} s, so docgate may have had to reconnect",
            file=sys.stderr,
        )


def run_slice(rig: Rig, flood: Flood, load: wrk.Wrk, is_last: bool) -> bool:
    """Whether the flood goes on."""
    servers = [flood.server, rig.upstream, *filter(None, [flood.server.bridge])]
    with blaming(flood.case):
        start = time.perf_counter()
        load.resume()
        goes_on = not (load.ends_within(SLICE) or is_last)
        if goes_on:
            load.stop()
        else:
            load.finish()
        flood.seconds += drain(servers) - start
    return goes_on


def drain(servers: list[Server]) -> float:
    """The time at which they fell idle. CPU time alone would not tell: it rises only with the
    kernel's ticks, and not at all while a process waits for its core."""
    deadline = time.perf_counter() + LONGEST_DRAIN
    while (now := time.perf_counter()) < deadline:
        before = [server.cpu_seconds() for server in servers]
        time.sleep(DRAIN_POLL)
        is_busy = any(server.is_runnable() for server in servers)
        if not is_busy and before == [server.cpu_seconds() for server in servers]:
            break
    return now
