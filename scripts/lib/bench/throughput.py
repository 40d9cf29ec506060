"""Times the cases that share a real backend's database, in turns."""

import time
from contextlib import ExitStack
from dataclasses import dataclass

from . import wrk
from .cases import Case
from .check_backend import check_backend
from .load import fill_token_cache
from .results import Figures, blaming
from .rig import Rig, Server
from .traffic import Traffic

SLICE = 0.5
# The requests that are prepared for a slice. One that runs out of them ends early.
FEWEST_CALLS, MOST_CALLS = 500, 20_000


@dataclass
class Side:
    """A running contender, and its totals in the current round."""

    case: Case
    server: Server
    batch: int = FEWEST_CALLS
    answers: int = 0
    seconds: float = 0


def measure(rig: Rig, traffic: Traffic, group: list[Case], runs: int, seconds: int) -> Figures:
    """Samples by metric: `throughput` a second, `cpu` in µs, and `memory` in MB."""
    figures: Figures = {case: {} for case in group}
    with ExitStack() as stack:
        sides = []
        for case in group:
            with blaming(case):
                server = stack.enter_context(rig.contender(case, traffic.database.name))
                check_backend(rig, traffic, case, server)
                if case.contender == "docgate":
                    fill_token_cache(server, traffic.tokens)
            sides.append(Side(case, server))

        for side in sides:
            # The direct case has the same backend as docgate, which warms it up for both.
            warm_up = (
                SLICE if side.case.contender == "direct" else seconds * traffic.backend.warm_up
            )
            while side.seconds < warm_up:
                run_slice(rig, traffic, side)

        for _ in range(runs):
            for side in sides:
                side.answers, side.seconds = 0, 0
            before = {side.case: side.server.cpu_seconds() for side in sides}
            for _ in range(round(seconds / SLICE)):
                for side in sides:
                    run_slice(rig, traffic, side)
                # Back and forth, so that a backend that still speeds up favours no side.
                sides.reverse()
            for side in sides:
                samples, first = figures[side.case], before[side.case]
                samples.setdefault("throughput", []).append(side.answers / side.seconds)
                if first and (last := side.server.cpu_seconds()):
                    samples.setdefault("cpu", []).append((last - first) / side.answers * 1e6)
                if memory := side.server.megabytes("VmHWM"):
                    samples["memory"] = [memory]
    return figures


def run_slice(rig: Rig, traffic: Traffic, side: Side) -> None:
    """A backend's work cannot be watched. So a slice has a wrk of its own and lasts until its last
    answer, and leaves nothing for the next one to wait behind."""
    with blaming(side.case):
        calls = traffic.upcoming(side.case, side.batch)
        with wrk.ready(rig, side.server, calls, side.case.connections, repeats=False) as load:
            start = time.perf_counter()
            load.resume()
            load.ends_within(SLICE)
            load.finish()
            seconds = time.perf_counter() - start
            answers = load.answers()
        traffic.advance(side.case, calls[:answers])
    side.answers += answers
    side.seconds += seconds
    side.batch = min(max(round(2 * SLICE * answers / seconds), FEWEST_CALLS), MOST_CALLS)
