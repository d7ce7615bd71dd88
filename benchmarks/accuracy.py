"""The default sketch's error over many seeds, beside a row sample and hashed buckets of the same size."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.report import RESULTS, publish, table
from benchmarks.workloads import WORKLOADS, as_columns, batches, cell_counts, true_distance
from indep_agent import sketches
from indep_agent.data.columns import Column, Ints
from indep_agent.sketches.sampled.pending_rows import without_spare_labels
from indep_agent.units import KIB, MIB, format_size

HISTORIES = ("one stream", "12 panes merged", "half deleted")
BATCH = 2**14
BUDGETS = (16 * KIB, 64 * KIB, 256 * KIB, MIB)
PLOTTED = ("zipf", "users", "flights")


@dataclass(frozen=True)
class Runs:
    truth: float
    estimates: list[sketches.Estimate]

    @property
    def errors(self) -> np.ndarray:
        return np.array([estimate.distance - self.truth for estimate in self.estimates])

    @property
    def rms(self) -> float:
        return rms(self.errors)

    @property
    def covered(self) -> int:
        return sum(e.lower - 1e-9 <= self.truth <= e.upper + 1e-9 for e in self.estimates)

    @property
    def largest_state(self) -> int:
        return max(estimate.state_bytes for estimate in self.estimates)


def rms(errors: Sequence[float] | np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def _in_batches(columns: Sequence[Column]) -> list[list[Column]]:
    """Each with a dictionary of its own, as a decoder gives them. Every seed reuses their hashes."""
    return [[without_spare_labels(column) for column in batch] for batch in batches(columns, BATCH)]


def run_sketch(codes: Sequence[Ints], history: str, seeds: int, memory: int = MIB) -> Runs:
    """The same records under each seed. An exact result does not depend on the seed, so it is run once."""
    columns, records = as_columns(codes), len(codes[0])
    pane_length = -(-records // 12) if history == "12 panes merged" else records
    panes = [_in_batches(pane) for pane in batches(columns, pane_length)]
    deleted = np.zeros(records, bool)
    if history == "half deleted":
        deleted[np.random.default_rng(1).permutation(records)[: records // 2]] = True
    deletions = _in_batches([column[deleted] for column in columns])
    estimates = []
    for seed in range(seeds):
        total, *others = [sketches.create("sketch", len(codes), memory=memory, seed=seed) for _ in panes]
        for sketch, pane in zip([total, *others], panes, strict=True):
            for batch in pane:
                sketch.update(batch)
        for sketch in others:
            total.merge(sketch)
        for batch in deletions:
            total.update(batch, np.full(len(batch[0]), -1))
        estimates.append(total.estimate())
        if estimates[0].exact:
            break
    return Runs(true_distance([column[~deleted] for column in codes]), estimates)


def row_sample(codes: Sequence[Ints], memory: int, rng: np.random.Generator) -> float:
    """The distance of a uniform sample of rows, at four bytes a value and nothing for labels."""
    records = len(codes[0])
    rows = rng.choice(records, min(memory // (4 * len(codes)), records), replace=False)
    return true_distance([column[rows] for column in codes])


def hashed_buckets(codes: Sequence[Ints], memory: int, rng: np.random.Generator) -> float:
    """The distance of a dense table of four-byte counters, with each column's values hashed into it."""
    buckets = int((memory // 4) ** (1 / len(codes)) + 1e-9)
    return true_distance([rng.integers(buckets, size=column.max() + 1)[column] for column in codes])


def peer_errors(codes: Sequence[Ints], truth: float, seeds: int, memory: int = MIB) -> list[float]:
    """RMS error of the row sample, and of hashed buckets."""
    return [
        rms([peer(codes, memory, np.random.default_rng(seed)) - truth for seed in range(seeds)])
        for peer in (row_sample, hashed_buckets)
    ]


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
