"""The results as Markdown."""

import os
import platform
import re
import statistics
from pathlib import Path

from .cases import Case
from .results import Results, Samples
from .rig import CORES
from .rows import AnyCase, Target

THIRDS = ("first third", "last third")


def machine() -> str:
    # A virtual machine may give every generation the same name.
    pattern = r"cpu family\s*: (\d+).*?model name\s*: ([^\n]*)"
    model = re.search(pattern, Path("/proc/cpuinfo").read_text(), re.DOTALL)
    processor = f"{model[2]} of family {model[1]}" if model else platform.machine()
    return f"{processor}, {len(CORES)} cores, load average {os.getloadavg()[0]:.1f} at the start"


def targets(chosen: list[Target], results: Results) -> str:
    rows = []
    for target in chosen:
        sign, measured = "≥" if target.more_is_better else "≤", ["", ""]
        limits = [f"{sign} {limit:g}" if limit else "" for limit in (target.must, target.aim)]
        if each := ratios(target, results):
            low, middle, high = map(rounded, (min(each), statistics.median(each), max(each)))
            measured = [f"**{middle}**", f"{low} to {high}" if len(each) > 1 else ""]
        rows.append([target.work, target.ratio, *measured, *limits, verdict(target, results)])
    return table(["Work", "Ratio", "Measured", "Range", "Must reach", "Aim", "Result"], rows)


def rounded(ratio: float) -> str:
    return f"{ratio:,.{2 if ratio < 100 else 0}f}"


def verdict(target: Target, results: Results) -> str:
    if not (each := ratios(target, results)):
        return "FAILED" if results.failures.keys() & target.cases else "not run"
    ratio = statistics.median(each)

    def reaches(limit: float) -> bool:
        return ratio >= limit if target.more_is_better else ratio <= limit

    if target.aim and reaches(target.aim):
        return "aim met"
    if target.must is None:
        return "short of the aim" if target.aim else "for comparison"
    return "met" if reaches(target.must) else "MISSED"


def ratios(target: Target, results: Results) -> list[float]:
    """One for each round, so that a slow spell of the machine weighs on both sides."""
    if not all(case in results.figures for case in target.cases):
        return []
    over = results.figures[target.over][target.metric]
    under = results.figures[target.under][target.under_metric or target.metric]
    each = [target.compare(a, b) for a, b in zip(over, under, strict=True)]
    if target.baseline:
        return [a / b for a, b in zip(each, ratios(target.baseline, results), strict=True)]
    return each


def contenders(cases: list[AnyCase], results: Results) -> str:
    rows, previous = [], ""
    for case in cases:
        samples = results.figures.get(case)
        if not samples or (isinstance(case, Case) and case.streams):
            continue
        latency = ""
        if isinstance(case, Case) and "latency" in samples:
            latency = f"{p99(samples['latency']):.2f} at {case.rate:,}/s"
        cpu = median(samples, "cpu", 1 if isinstance(case, Case) else 2)
        rest = [median(samples, "throughput", 0), latency, median(samples, "memory", 1)]
        rows.append(["" if case.work == previous else case.work, case.contender, cpu, *rest])
        previous = case.work
    metrics = ["CPU a request, µs", "Requests a second", "p99, ms", "Peak memory, MB"]
    return table(["Work", "Contender", *metrics], rows)


def failures(results: Results) -> str:
    return "\n".join(
        f"- FAILED: {case.work}: {case.contender}: {why}" for case, why in results.failures.items()
    )


def streams(results: Results) -> str:
    rows = []
    for case, samples in results.figures.items():
        if isinstance(case, Case) and case.streams:
            events = [median(samples, "sockets", 0), f"{len(samples['latency']):,}"]
            latency = [median(samples, metric, 2) for metric in ("latency", "p99")]
            costs = [median(samples, each, 1) for each in ("cpu", "memory", *THIRDS)]
            rows.append([case.work, case.contender, *events, *latency, *costs])
    metrics = ["Sockets", "Events", "Median, ms", "p99, ms", "CPU a write, µs", "Peak memory, MB"]
    return table(["Work", "Contender", *metrics, *map(str.capitalize, THIRDS)], rows)


def p99(values: list[float]) -> float:
    return sorted(values)[len(values) * 99 // 100]


def median(samples: Samples, metric: str, decimals: int) -> str:
    return f"{statistics.median(samples[metric]):,.{decimals}f}" if metric in samples else ""


def table(heads: list[str], rows: list[list[str]]) -> str:
    if not rows:
        return ""
    head, *body = (
        "|" + "".join(f" {cell} |" if cell else " |" for cell in row) for row in [heads, *rows]
    )
    return "\n".join([head, "|" + "---|" * len(heads), *body])
