"""Checks each contender's answers, times them in turn, and exits 1 if a must-reach is missed."""

import argparse
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from http.client import HTTPException
from pathlib import Path

from soak.options import ROOT, up_to

from . import database, decision, joined, load, report, stream
from .cases import BACKENDS, Case
from .check import check
from .groups import groups
from .rig import CORES, LOAD_CORE, Failure, Rig
from .rows import ROWS, AnyCase, Row
from .tokens import Signer


def main() -> int:
    options = parse_options()
    if {"backend", "join", "stream"} & set(options.rows):
        ensure_backends()
    # So that what was started is stopped.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(1))
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    rows = [row for name, row in ROWS.items() if name in options.rows]
    targets = [target for row in rows for target in row.targets]
    cases = [case for target in targets for case in (target.over, target.under)]
    if len(rows) == len(ROWS):
        cases += [case for row in rows for case in row.others]
    # Those that do the same work are next to each other.
    works = [case.work for case in cases]
    cases = sorted(dict.fromkeys(cases), key=lambda case: works.index(case.work))

    machine = report.machine()
    build_missing(options)
    results = run(rows, cases, options)
    print(f"{machine}. Runs: {options.runs} of {options.seconds} s.\n")
    tables = [report.targets(targets, results), report.figures(results), report.streams(results)]
    print(*filter(None, tables), sep="\n\n")
    return int(any(report.verdict(target, results) == "MISSED" for target in targets))


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), help="default: all")
    parser.add_argument("--runs", type=up_to(25), default=3, help="of each case (default: 3)")
    parser.add_argument("--seconds", type=up_to(60), default=2, help="of each run (default: 2)")
    parser.add_argument(
        "--subscribers", type=up_to(2_000), default=1_000, help="of the stream (default: 1000)"
    )
    parser.add_argument(
        "--stream-seconds", type=up_to(600), default=30, help="of its writes (default: 30)"
    )
    for name, meaning in [
        ("binary", "the docgate to run"),
        ("bare-binary", "the program of benches/bare_proxy.rs"),
        ("decision-binary", "the program of benches/decision"),
        ("cedar-binary", "the program of benches/cedar"),
    ]:
        parser.add_argument(f"--{name}", type=program, help=f"{meaning} (default: built here)")
    if len(CORES) < 2:
        parser.error("needs two cores: one for the contender, and one for the load")
    return parser.parse_args()


def program(text: str) -> Path:
    if not (os.path.isfile(text) and os.access(text, os.X_OK)):
        raise argparse.ArgumentTypeError(f"{text} is not a program")
    return Path(text).resolve()


def ensure_backends() -> None:
    """Starts over under scripts/servers, unless the backends are already up."""
    variables = [case.backend.variable for case in BACKENDS.values() if case.backend]
    if not all(map(os.environ.get, [database.VARIABLE, *variables])):
        servers = f"{ROOT}/scripts/servers"
        os.execv(servers, [servers, "run", f"{ROOT}/scripts/bench", *sys.argv[1:]])


def build_missing(options: argparse.Namespace) -> None:
    """`cargo bench` builds docgate too, so its dependencies are compiled once for both."""
    decides = {"decision", "cedar"} & set(options.rows)
    relays = {"get", "post"} & set(options.rows)
    if (
        not options.binary
        or (decides and not options.decision_binary)
        or (relays and not options.bare_binary)
    ):
        benches = ["--bench", "decision", "--bench", "bare_proxy"]
        built = cargo(ROOT, "bench", "--no-run", "--profile", "dist", *benches)
        options.binary = options.binary or built["docgate"]
        options.decision_binary = options.decision_binary or built["decision"]
        options.bare_binary = options.bare_binary or built["bare_proxy"]
    if "cedar" in options.rows and not options.cedar_binary:
        options.cedar_binary = cargo(ROOT / "benches/cedar", "build", "--release")["cedar-decision"]


def cargo(folder: Path, *arguments: str) -> dict[str, Path]:
    """The programs that it built, by name."""
    command = ["cargo", *arguments, "--locked", "--message-format=json-render-diagnostics"]
    result = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE)
    if result.returncode:
        sys.exit(f"error: the build in {folder} failed")
    programs = [
        each for each in map(json.loads, result.stdout.splitlines()) if each.get("executable")
    ]
    return {each["target"]["name"]: Path(each["executable"]) for each in programs}


def run(rows: list[Row], cases: list[AnyCase], options: argparse.Namespace) -> report.Results:
    os.sched_setaffinity(0, [LOAD_CORE])
    results: report.Results = {case: {} for case in cases}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="docgate-bench-")))
        signer = Signer(Path(sys.prefix) / "tokens")
        rig = Rig(folder, options.binary, options.bare_binary, signer)
        stack.enter_context(rig.static_upstream())
        # A stream has a new database for each run, and is checked as it runs.
        asked = [case for case in cases if isinstance(case, Case) and not case.streams]
        for case in asked:
            if case.backend and case.work not in rig.databases:
                seeded = joined.seeded(case.backend.dialect) if case.join else database.seeded()
                rig.databases[case.work] = stack.enter_context(seeded)

        for case in asked:
            announce("check", case)
            check(rig, case)
            if case.contender == "direct":
                load.warm_up(rig, case, options.seconds)
        for turn in range(options.runs):
            # Back and forth, so that no contender always follows the same one.
            step = -1 if turn % 2 else 1
            for group in groups(rows, cases)[::step]:
                for each in group[::step]:
                    announce(f"run {turn + 1}", each)
                for each, samples in measure(rig, group[::step], options).items():
                    for metric, values in samples.items():
                        results[each].setdefault(metric, []).extend(values)
    return results


def measure(rig: Rig, group: list[AnyCase], options: argparse.Namespace) -> report.Results:
    """No target mixes decisions, streams and requests, so a group has only one kind."""
    if served := [case for case in group if isinstance(case, Case)]:
        if served[0].streams:
            size = options.subscribers, options.stream_seconds
            return {case: stream.measure(rig, case, *size) for case in served}
        return dict(load.measure(rig, served, options.seconds).items())
    deciders = {"docgate": options.decision_binary, "Cedar": options.cedar_binary}
    return {
        case: decision.measure(rig, case, deciders[case.contender], options.seconds)
        for case in group
        if isinstance(case, decision.Decision)
    }


def announce(name: str, case: AnyCase) -> None:
    print(f"{name}: {case.work}: {case.contender}", file=sys.stderr)


try:
    sys.exit(main())
except (Failure, OSError, HTTPException) as error:
    sys.exit(f"error: {error}")
except KeyboardInterrupt:
    sys.exit(130)
