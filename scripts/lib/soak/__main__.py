"""Runs a gateway through each part, prints what it measured, and exits 1 if a target is missed."""

import argparse
import resource
import signal
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

from . import faults, greedy, load, memory
from .options import ROOT, up_to
from .stage import Finding, Stage

PARTS = ["load", "idle", "large", "faults", "greedy"]


def main() -> int:
    options = parse_options()
    # So that what was started is stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    if {"idle", "greedy"} & set(options.only) and most_files < max(
        options.connections, 10_000
    ) + 100:
        sys.exit(
            f"the system allows {most_files} open files; raise that, or leave out idle and greedy"
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    binary = options.binary.resolve() if options.binary else build()

    runs: list[tuple[str, Callable[[Stage], list[Finding]]]] = [
        ("load", lambda stage: load.run(stage, options.seconds, options.rate, options.period)),
        ("idle", lambda stage: memory.idle(stage, options.connections, tls=False)),
        ("idle", lambda stage: memory.idle(stage, options.connections, tls=True)),
        ("large", lambda stage: memory.large(stage, options.megabytes, masked=False)),
        ("large", lambda stage: memory.large(stage, options.megabytes, masked=True)),
        ("faults", lambda stage: faults.full_disk(stage, options.hold)),
        ("faults", lambda stage: faults.broken_stderr(stage, options.hold, closed=False)),
        ("faults", lambda stage: faults.broken_stderr(stage, options.hold, closed=True)),
        ("faults", lambda stage: faults.restored_store(stage, options.hold)),
    ]
    kinds = list(greedy.demands())
    for mix, many in [*product([[kind] for kind in kinds], [False, True]), (kinds, True)]:
        runs.append(("greedy", partial(greedy.run, kinds=mix, many=many, seconds=options.hold)))
    runs.append(("greedy", lambda stage: greedy.admin(stage, options.hold)))
    all_met = True
    for part, run in runs:
        if part in options.only:
            with Stage(binary) as stage:
                for finding in run(stage):
                    print("ok    " if finding.met else "FAILED", finding.text, flush=True)
                    all_met &= finding.met
    return 0 if all_met else 1


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--binary", type=Path, help="the docgate to run (default: a release build)")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    for name, default, most, meaning in [
        ("seconds", 600, 86_400, "how long the load lasts"),
        ("rate", 200, 2_000, "requests a second"),
        ("period", 10, 3_600, "seconds between two reloads, two rotations or two restarts"),
        ("connections", 10_000, 12_000, "idle connections"),
        ("megabytes", 1_000, 10_000, "the size of the large response"),
        ("hold", 20, 50, "seconds that each fault or greedy load lasts"),
    ]:
        help_text = f"{meaning} (default: {default})"
        parser.add_argument(f"--{name}", type=up_to(most), default=default, help=help_text)
    return parser.parse_args()


def build() -> Path:
    target = ROOT / "target"
    command = ["cargo", "build", "--release", "--locked", "--target-dir", str(target)]
    subprocess.run(command, cwd=ROOT, check=True)
    return target / "release" / "docgate"


sys.exit(main())
