"""The default sketch's error over many seeds, beside a row sample and hashed buckets of the same size."""

import argparse

import numpy as np

from benchmarks.report import RESULTS, publish, table
from indep_agent.units import KIB, MIB, format_size
from tests.support.accuracy import (
    HISTORIES,
    Runs,
    peer_errors,
    run_sketch,
)
from tests.support.workloads import WORKLOADS, cell_counts

BUDGETS = (16 * KIB, 64 * KIB, 256 * KIB, MIB)
PLOTTED = ("zipf", "users", "flights")


def _detail(name: str, history: str, runs: Runs) -> list[str]:
    if runs.estimates[0].exact:
        figures = ["exact", f"{runs.rms:.0e}", "", ""]
    else:
        width = np.mean([estimate.upper - estimate.lower for estimate in runs.estimates])
        coverage = f"{runs.covered}/{len(runs.estimates)}"
        figures = [f"{runs.errors.mean():+.4f}", f"{runs.rms:.4f}", coverage, f"{width:.4f}"]
    return [f"`{name}`", history, f"{runs.truth:.4f}", *figures, f"{runs.largest_state:,}"]


def _plot(seeds: int) -> None:
    import matplotlib.pyplot as plt

    plt.rcParams["svg.fonttype"] = "none"
    figure, panels = plt.subplots(1, len(PLOTTED), figsize=(10, 3.4), sharey=True, layout="constrained")
    for name, axes in zip(PLOTTED, panels, strict=True):
        codes = WORKLOADS[name].codes()
        runs = [run_sketch(codes, "one stream", seeds, memory) for memory in BUDGETS]
        peers = np.array([peer_errors(codes, runs[0].truth, 2, memory) for memory in BUDGETS]).T
        lines = {"sketch": [run.rms for run in runs], "row sample": peers[0], "hashed buckets": peers[1]}
        for label, errors in lines.items():
            axes.loglog(BUDGETS, np.maximum(errors, 1e-4), marker="o", label=label)
        axes.set(title=name, xlabel="memory")
        axes.set_xticks(BUDGETS, map(format_size, BUDGETS))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("RMS error (exact is drawn at 0.0001)")
    panels[0].legend(loc="lower left")
    figure.savefig(RESULTS / "accuracy.svg", metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two seeds, and write nothing")
    quick = parser.parse_args().quick
    seeds, few_seeds = (2, 1) if quick else (20, 5)
    against_peers, details = [], []
    for name, workload in WORKLOADS.items():
        codes = workload.codes()
        runs = {history: run_sketch(codes, history, seeds) for history in HISTORIES}
        details += [_detail(name, *item) for item in runs.items()]
        whole = runs["one stream"]
        errors = [f"{error:.4f}" for error in (whole.rms, *peer_errors(codes, whole.truth, few_seeds))]
        sizes = [f"{workload.records:,}", f"{len(cell_counts(codes)[0]):,}"]
        against_peers.append([f"`{name}`", workload.title, *sizes, *errors])
    header = ["Workload", "History", "True", "Bias", "RMS error", "In interval", "Its width", "Largest state"]
    body = f"""
## RMS error at 1 MiB

The sketch runs under {seeds} seeds, and each alternative under {few_seeds}. The row sample is charged
four bytes a value, and hashed buckets four bytes a counter. Neither pays for labels, as the sketch does.

{table(["Workload", "", "Records", "Cells", "Sketch", "Row sample", "Hashed buckets"], against_peers)}

## After merging and deleting

"Half deleted" inserts every record, then deletes a random half. The budget is {MIB:,} bytes.

{table(header, details)}

## By budget

Each point of the sketch is {few_seeds} seeds.

![RMS error against memory](accuracy.svg)
"""
    publish("accuracy", "Accuracy of the default sketch", body, keep=not quick)
    if not quick:
        _plot(few_seeds)


if __name__ == "__main__":
    main()
