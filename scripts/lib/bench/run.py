"""Measures one group after another. A case that fails is left out, and the rest go on."""

import argparse
import itertools
import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TypeVar

from . import database, decision, joined, load, stream, throughput
from .backends import BACKENDS, Backend
from .cases import Case
from .check import check
from .results import CaseFailure, Figures, Results, Samples, blaming, reason
from .rig import LOAD_CORE, Rig
from .rows import AnyCase
from .tokens import CALLERS, Signer
from .traffic import Traffic

Member = TypeVar("Member", bound=AnyCase)


def run(groups: list[list[AnyCase]], options: argparse.Namespace, results: Results) -> None:
    """Fills `results` as it goes, so that an interrupted run still has its figures."""
    os.sched_setaffinity(0, [LOAD_CORE])
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="docgate-bench-")))
        rig = Rig(folder, options.binary, options.bare_binary, Signer())
        stack.enter_context(rig.static_upstream())
        for source, sharing in itertools.groupby(sorted(groups, key=order), key=source_of):
            if source:
                measure_backend(rig, *source, list(sharing), options, results)
            else:
                for group in sharing:
                    attempt(group, partial(measure, rig, options=options), results)


def source_of(group: list[AnyCase]) -> tuple[Backend, bool] | None:
    """The backend whose seeded orders it needs, and whether it joins them."""
    case = group[0]
    if isinstance(case, Case) and case.backend and case.operation:
        return case.backend, bool(case.join)
    return None


def order(group: list[AnyCase]) -> tuple[int, bool]:
    """Puts the groups that can share a database next to each other."""
    source = source_of(group)
    return ([*BACKENDS.values()].index(source[0]), source[1]) if source else (-1, False)


def measure_backend(
    rig: Rig,
    backend: Backend,
    joins: bool,
    groups: list[list[AnyCase]],
    options: argparse.Namespace,
    results: Results,
) -> None:
    with ExitStack() as stack:
        try:
            seeded = stack.enter_context((joined if joins else database).seeded(backend))
        except Exception as error:
            fail([case for group in groups for case in group], reason(error), results)
            return
        traffic = Traffic(backend, seeded, rig.signer.distinct(CALLERS))
        rounds = partial(
            throughput.measure, rig, traffic, runs=options.runs, seconds=options.seconds
        )
        for group in groups:
            attempt([case for case in group if isinstance(case, Case)], rounds, results)


def attempt(
    group: list[Member], rounds: Callable[[list[Member]], Figures], results: Results
) -> None:
    """Starts over without a case that fails, so that a ratio's two sides share their rounds."""
    while left := [case for case in group if case not in results.failures]:
        works = "; ".join(dict.fromkeys(case.work for case in left))
        print(f"{time.strftime('%T')} {works}", file=sys.stderr)
        try:
            results.figures |= rounds(left)
            return
        except CaseFailure as failure:
            fail([failure.case], str(failure), results)
        except Exception as error:
            fail([*left], reason(error), results)


def fail(cases: list[AnyCase], why: str, results: Results) -> None:
    for case in cases:
        print(f"failed: {case.work}: {case.contender}: {why}", file=sys.stderr)
        results.failures[case] = why


def measure(rig: Rig, group: list[AnyCase], options: argparse.Namespace) -> Figures:
    """No target mixes decisions, streams and requests, so a group has only one kind."""
    asked = [case for case in group if isinstance(case, Case) and not case.streams]
    for case in asked:
        with blaming(case):
            check(rig, case)
    figures: Figures = {case: {} for case in group}
    is_stream = isinstance(group[0], Case) and group[0].streams
    for turn in range(options.stream_runs if is_stream else options.runs):
        # Back and forth, so that no contender always follows the same one.
        step = -1 if turn % 2 else 1
        if asked:
            found = load.measure(rig, asked[::step], options.seconds, paces=turn == 0)
        else:
            found = {each: measure_alone(rig, each, options) for each in group[::step]}
        for each, samples in found.items():
            for metric, values in samples.items():
                figures[each].setdefault(metric, []).extend(values)
    return figures


def measure_alone(rig: Rig, case: AnyCase, options: argparse.Namespace) -> Samples:
    with blaming(case):
        if isinstance(case, Case):
            return stream.measure(rig, case, options.subscribers, options.stream_seconds)
        program = options.cedar_binary if case.contender == "Cedar" else options.decision_binary
        return decision.measure(rig, case, program, options.seconds)
