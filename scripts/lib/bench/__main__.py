"""Checks each contender's answers, times them in turn, and exits 1 on a miss or a failure."""

import argparse
import json
import os
import resource
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from soak.options import ROOT, up_to

from . import database, report, settings
from .backends import BACKENDS, ENFORCING, HAS_RESTHEART, OPEN
from .cases import Case
from .groups import groups
from .results import Results
from .rig import CORES, Failure
from .rows import ROWS, AnyCase, Row
from .run import run
from .tokens import Signer


def main() -> int:
    options = parse_options()
    if options.restheart_settings:
        print(settings.enforcing_restheart(Signer().certificate()))
        return 0
    rows = chosen_rows(options)
    targets = [target for row in rows for target in row.targets]
    if not targets:
        sys.exit("error: none of these rows is measured on these backends: see docs/performance.md")
    lacks_restheart = "restheart" in options.rows and not HAS_RESTHEART
    if lacks_restheart:
        rows = [row for row in rows if row != ROWS["restheart"]]
    cases = [case for row in rows for target in row.targets for case in target.cases]
    if set(options.rows) == set(ROWS):
        cases += [case for row in rows for case in row.others]
    # Those that do the same work are next to each other.
    works = [case.work for case in cases]
    cases = sorted(dict.fromkeys(cases), key=lambda case: works.index(case.work))

    ensure_backends(cases)
    # So that what was started is stopped.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(1))
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    machine = report.machine()
    build_missing(options)
    results = Results()
    try:
        run(groups(rows, cases), options, results)
    finally:
        parts = [
            f"{machine}. Runs: {options.runs} of {options.seconds} s.",
            report.targets(targets, results),
            report.contenders(cases, results),
            report.streams(results),
            report.failures(results),
        ]
        if lacks_restheart:
            parts.append(f"The `restheart` rows were not run: set `{OPEN}` and `{ENFORCING}`.")
        print(*filter(None, parts), sep="\n\n")
    is_missed = any(report.verdict(target, results) == "MISSED" for target in targets)
    return int(is_missed or bool(results.failures))


def chosen_rows(options: argparse.Namespace) -> list[Row]:
    left_out = [backend for name, backend in BACKENDS.items() if name not in options.backends]

    def is_chosen(case: AnyCase) -> bool:
        return not (isinstance(case, Case) and case.operation and case.backend in left_out)

    return [
        replace(row, targets=[target for target in row.targets if is_chosen(target.over)])
        for name, row in ROWS.items()
        if name in options.rows
    ]


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), help="default: all")
    parser.add_argument(
        "--backends", nargs="+", choices=BACKENDS, default=list(BACKENDS), help="default: all"
    )
    parser.add_argument("--runs", type=up_to(25), default=3, help="of each case (default: 3)")
    parser.add_argument("--seconds", type=up_to(60), default=2, help="of each run (default: 2)")
    parser.add_argument(
        "--subscribers", type=up_to(2_000), default=1_000, help="of the stream (default: 1000)"
    )
    parser.add_argument(
        "--stream-seconds", type=up_to(600), default=20, help="of its writes (default: 20)"
    )
    parser.add_argument("--stream-runs", type=up_to(25), default=1, help="(default: 1)")
    parser.add_argument(
        "--restheart-settings",
        action="store_true",
        help=f"print the overrides for the RESTHeart in {ENFORCING}, and exit",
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
    if bool(os.environ.get(ENFORCING)) != HAS_RESTHEART:
        parser.error(f"set both {OPEN} and {ENFORCING}, or neither")
    if HAS_RESTHEART and not os.environ.get(database.VARIABLE):
        parser.error(f"set {database.VARIABLE} to the MongoDB that both RESTHearts use")
    return parser.parse_args()


def program(text: str) -> Path:
    if not (os.path.isfile(text) and os.access(text, os.X_OK)):
        raise argparse.ArgumentTypeError(f"{text} is not a program")
    return Path(text).resolve()


def ensure_backends(cases: list[AnyCase]) -> None:
    """Starts over under scripts/servers, unless the backends are already up."""
    variables = {case.backend.variable for case in cases if isinstance(case, Case) and case.backend}
    if variables and not all(map(os.environ.get, [database.VARIABLE, *variables])):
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


try:
    sys.exit(main())
except (Failure, OSError) as error:
    sys.exit(f"error: {error}")
except KeyboardInterrupt:
    sys.exit(130)
