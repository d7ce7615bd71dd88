"""Error against memory for all five estimators, the tournament's calibration, and its speed.

python -m benchmarks.paper [--quick | --lower-bound]
"""

import argparse
import resource
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.report import RESULTS, publish, table
from indep_agent import sketches
from indep_agent.sketches.paper import layers, reduction
from indep_agent.units import KIB, MIB, format_size
from tests.support.flights import flights_path
from tests.support.paper_workloads import PAIRS, Counted, counted
from tests.support.tensors import sum_table

RECORDS = 300_000
BUDGETS = {
    "tournament": [512 * KIB, 2 * MIB, 8 * MIB, 32 * MIB, 128 * MIB],
    "product": [2 * KIB, 32 * KIB],
    "l2": [16 * KIB, 128 * KIB, MIB, 8 * MIB],
    "sketch": [16 * KIB, 64 * KIB, 256 * KIB, MIB],
}
# Smaller errors are drawn here, as a logarithmic axis has no 0.
PLOT_FLOOR = 1e-4

Runs = dict[tuple[str, str, int], list[sketches.Estimate]]


def true_l2(stream: Counted) -> float:
    """|P - Q|^2 = |P|^2 - 2 P.Q + |Q|^2, of which only the last reaches cells that were never seen."""
    joint = stream.weights / stream.weights.sum()
    marginals = [np.bincount(column.codes, joint) for column in stream.columns]
    product = np.prod([m[column.codes] for m, column in zip(marginals, stream.columns, strict=True)], axis=0)
    return float(np.sqrt(joint @ joint - 2 * joint @ product + np.prod([m @ m for m in marginals])))


def truth(stream: Counted, estimator: str) -> float:
    return true_l2(stream) if estimator == "l2" else stream.distance


def errors(results: Sequence[sketches.Estimate], true: float) -> np.ndarray:
    """Relative and signed. An estimate that was withheld counts as 0."""
    return np.array([(result.distance or 0) / true - 1 for result in results])


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def covered(results: Sequence[sketches.Estimate], true: float) -> str:
    held = sum(r.distance is not None and r.lower - 1e-12 <= true <= r.upper + 1e-12 for r in results)
    return f"{held}/{len(results)}"


def summary_row(title: str, results: Sequence[sketches.Estimate], true: float, within: float) -> list[str]:
    signed = errors(results, true)
    return [
        title,
        f"{true:.4f}",
        format_size(max(result.state_bytes for result in results)),
        f"{signed.mean():+.1%}",
        f"{rms(signed):.1%}",
        f"{(np.abs(signed) <= within).sum()}/{len(results)}",
        covered(results, true),
    ]


def summary_header(within: float) -> list[str]:
    return ["Workload", "True", "Largest state", "Bias", "RMS error", f"Within {within:.0%}", "In interval"]


def by_budget(streams: dict[str, Counted], runs: Runs) -> str:
    def cell(name: str, estimator: str, memory: int) -> str:
        results, true = runs[name, estimator, memory], truth(streams[name], estimator)
        return f"{rms(errors(results, true)):.1%} ({covered(results, true)})"

    rows = [
        [f"`{estimator}`", format_size(memory), *(cell(name, estimator, memory) for name in streams)]
        for estimator, budgets in BUDGETS.items()
        for memory in budgets
    ]
    return table(["Estimator", "Budget", *streams], rows)


def beyond_pairs(seeds: int) -> tuple[str, str]:
    tables = {
        **{f"third is the sum of two, {values} values": sum_table(values) for values in (2, 8, 30)},
        "three tied by parity, 20 values": np.indices((20, 20, 20)).sum(axis=0) % 2,
        "fourth is the sum of three, 3 values": sum_table(3, k=4),
    }
    tournament, l2 = [], []
    for title, counts in tables.items():
        stream = Counted.of_table(counts)
        for rows, estimator, within in ((tournament, "tournament", 0.35), (l2, "l2", 0.1)):
            results = [stream.estimate(estimator, seed=seed) for seed in range(seeds)]
            rows.append(summary_row(title, results, truth(stream, estimator), within))
    return table(summary_header(0.35), tournament), table(summary_header(0.1), l2)


def without_lower_bound(covered, rates, offset):
    outcome = replace(covered.outcome, floors=np.zeros_like(covered.outcome.floors))
    return layers.layered_sum(replace(covered, outcome=outcome), rates, offset)


def read_twice(stream: Counted, seeds: int, **settings) -> tuple[list, list]:
    """Each sketch's estimate as it is, and from its layered sum alone."""
    results, bare = [], []
    for seed in range(seeds):
        sketch = sketches.create("tournament", len(stream.columns), seed=seed, **settings)
        sketch.update(stream.columns, stream.weights)
        results.append(sketch.estimate())
        with patch.object(reduction, "layered_sum", without_lower_bound):
            bare.append(sketch.estimate())
    return results, bare


def lower_bound_row(title: str, stream: Counted, seeds: int) -> list[str]:
    results, bare = read_twice(stream, seeds)
    raised = errors(results, stream.distance) - errors(bare, stream.distance)
    return [
        title,
        f"{(raised > 0).sum()}/{seeds}",
        f"{raised.max():.1%}",
        *(f"{rms(errors(each, stream.distance)):.1%}" for each in (results, bare)),
    ]


def lower_bound(streams: dict[str, Counted], seeds: int) -> str:
    rng = np.random.default_rng(0)
    tables = {
        " x ".join(map(str, shape)) + ", random counts": rng.integers(0, 100, shape)
        for shape in ((2, 2), (12, 9), (3, 3, 3), (12, 9, 5), (40, 30, 5))
    }
    small = {title: Counted.of_table(counts) for title, counts in tables.items()}
    header = ["Workload", "Decided by the bound", "Largest rise", "RMS error", "RMS error without it"]
    rows = [lower_bound_row(title, stream, seeds) for title, stream in (small | streams).items()]
    return "\n\n".join(
        [
            "## How often the lower bound decides",
            "`tournament` reports the larger of its layered sum and a lower bound on the distance. "
            "These are the runs, at the default budget, in which the bound was the larger, and the most that "
            "it added, as a share of the true distance. `--lower-bound` prints this section alone.",
            table(header, rows),
        ]
    )


def scan_seconds(columns: str, estimator: str) -> float:
    """CPU seconds of the whole command."""
    command = ["scan", str(flights_path()), "--columns", columns, "--estimator", estimator, "--json"]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "indep_agent", *command], check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def speed() -> str:
    rows = []
    for columns in ("carrier,dest", "tailnum,dest", "carrier,origin,dest"):
        seconds = {estimator: scan_seconds(columns, estimator) for estimator in sketches.NAMES}
        rows.append([columns, *(f"{s:.2f} s ({s / seconds['sketch']:.1f}x)" for s in seconds.values())])
    return table(["Columns", *(f"`{name}`" for name in sketches.NAMES)], rows)


def plot(streams: dict[str, Counted], runs: Runs, path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6.5), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for panel, (name, stream) in zip(panels.flat, streams.items(), strict=True):
        for (estimator, budgets), marker in zip(BUDGETS.items(), "os^D", strict=True):
            true = truth(stream, estimator)
            heights = [
                max(rms(errors(runs[name, estimator, memory], true)), PLOT_FLOOR) for memory in budgets
            ]
            panel.loglog(budgets, heights, marker=marker, markersize=4, label=estimator)
        panel.loglog(
            stream.estimate("exact").state_bytes, PLOT_FLOOR, "k*", markersize=9, label="exact (its size)"
        )
        panel.set_title(f"{PAIRS[name].title}\ndistance {stream.distance:.3f}", fontsize=9)
        ticks = [KIB * 16**power for power in range(5)]
        panel.set_xticks(ticks, map(format_size, ticks))
        panel.set_yticks([PLOT_FLOOR, 1e-3, 1e-2, 0.1, 1], ["≤ 0.01%", "0.1%", "1%", "10%", "100%"])
        panel.minorticks_off()
        panel.grid(alpha=0.3)
    figure.supxlabel("Memory budget")
    figure.supylabel("RMS relative error")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "paper"}):
        figure.savefig(path, metadata={"Date": None})


def report(streams: dict[str, Counted], runs: Runs, seeds: int) -> str:
    pairs = [
        summary_row(f"{name}: {PAIRS[name].title}", runs[name, "tournament", 32 * MIB], stream.distance, 0.25)
        for name, stream in streams.items()
    ]
    tournament, l2 = beyond_pairs(2 * seeds)
    sections = [
        "Errors are relative to the true distance, found by brute "
        f"force (for `l2`, the true L2 distance). Sampled workloads have {RECORDS:,} records.",
        "## `tournament` on pairs, at its default of 32MiB",
        table(summary_header(0.25), pairs),
        "## `tournament` beyond pairs, at its default budget",
        "In each of these tables, any columns short of all are independent.",
        tournament,
        lower_bound(streams, seeds),
        "## `l2` beyond pairs, at 1MiB",
        l2,
        "## Error against memory",
        "RMS error, and in brackets the runs whose 95% interval held the true distance. "
        "An estimate withheld for too many values counts as an error of 100% and a miss.",
        by_budget(streams, runs),
        "## `indep-agent scan` of the flights",
        "CPU time of the whole command at default budgets, and its ratio to the default sketch's.",
        speed(),
    ]
    return "\n\n".join(sections) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed, and write nothing")
    parser.add_argument(
        "--lower-bound", action="store_true", help="print only the section on the lower bound"
    )
    arguments = parser.parse_args()
    quick = arguments.quick
    seeds = 1 if quick else 20
    streams = {name: counted(workload, RECORDS) for name, workload in PAIRS.items()}
    if arguments.lower_bound:
        print(lower_bound(streams, seeds))
        return
    runs = {
        (name, estimator, memory): [stream.estimate(estimator, memory=memory, seed=s) for s in range(seeds)]
        for name, stream in streams.items()
        for estimator, budgets in BUDGETS.items()
        for memory in budgets
    }
    publish("paper", "The paper's estimators, measured", report(streams, runs, seeds), keep=not quick)
    if not quick:
        plot(streams, runs, RESULTS / "paper.svg")


if __name__ == "__main__":
    main()
