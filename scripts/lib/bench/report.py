"""The results as Markdown."""

import os
import platform
import re
import statistics
from pathlib import Path

from .cases import Case
from .rig import CORES
from .rows import AnyCase, Target

Samples = dict[str, list[float]]
Results = dict[AnyCase, Samples]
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
        each, sign = ratios(target, results), "≥" if target.more_is_better else "≤"
        limits = [f"{sign} {limit:g}" if limit else "" for limit in (target.must, target.aim)]
        measured = [f"**{statistics.median(each):.2f}**", f"{min(each):.2f} to {max(each):.2f}"]
        rows.append([target.work, target.ratio, *measured, *limits, verdict(target, results)])
    return table(["Work", "Ratio", "Measured", "Range", "Must reach", "Aim", "Result"], rows)


def verdict(target: Target, results: Results) -> str:
    ratio = statistics.median(ratios(target, results))

    def reaches(limit: float) -> bool:
        return ratio >= limit if target.more_is_better else ratio <= limit

    if target.aim and reaches(target.aim):
        return "aim met"
    if target.must is None:
        return "short of the aim" if target.aim else "for comparison"
    return "met" if reaches(target.must) else "MISSED"


def ratios(target: Target, results: Results) -> list[float]:
    """One for each round, so that a slow spell of the machine weighs on both sides."""
    over = results[target.over][target.metric]
    under = results[target.under][target.under_metric or target.metric]
    return [target.compare(a, b) for a, b in zip(over, under, strict=True)]


def figures(results: Results) -> str:
    rows = []
    for case, samples in results.items():
        latency = ""
        if isinstance(case, Case):
            if case.streams:
                continue
            latency = f"{p99(samples['latency']):.2f} at {case.rate:,}/s"
        cpu = median(samples, "cpu", 1 if isinstance(case, Case) else 2)
        rest = [median(samples, "throughput", 0), latency, median(samples, "memory", 1)]
        rows.append([case.work, case.contender, cpu, *rest, median(samples, "start", 0)])
    metrics = ["CPU, µs", "Requests/s", "p99, ms", "Peak memory, MB", "Start-up CPU, ms"]
    return table(["Work", "Contender", *metrics], rows)


def streams(results: Results) -> str:
    rows = []
    for case, samples in results.items():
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
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
    lines = [heads, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
