"""The median of independent runs, which fails only if most of them do."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import count as count_from
from math import exp, lgamma, log, log1p

import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.sketches.paper.cells import Cells
from indep_agent.sketches.paper.counters import Counters
from indep_agent.sketches.paper.hashing import derive
from indep_agent.sketches.paper.implicit import Norms, NormSketch


class MedianOfRuns:
    """Several runs of a sketch with different seeds, read as their median."""

    def __init__(self, run: Callable[[int], NormSketch], seed: int, runs: int) -> None:
        self._runs = [run(derive(seed, "run", number)) for number in range(runs)]

    def update(self, cells: Cells) -> None:
        for run in self._runs:
            run.update(cells)

    def counters(self) -> list[Counters]:
        return [counters for run in self._runs for counters in run.counters()]

    def norms(self, count: int, parts: Sequence[Ints]) -> Norms:
        readings = [run.norms(count, parts) for run in self._runs]
        return Norms(
            np.median([reading.values for reading in readings], axis=0),
            float(np.median([reading.missed for reading in readings])),
        )


def median_failure(runs: int, run_failure: float) -> float:
    """The chance that most of an odd number of runs fail."""
    return sum(
        exp(
            lgamma(runs + 1)
            - lgamma(failed + 1)
            - lgamma(runs - failed + 1)
            + failed * log(run_failure)
            + (runs - failed) * log1p(-run_failure)
        )
        for failed in range(runs // 2 + 1, runs + 1)
    )


def runs_needed(delta: float, run_failure: float) -> int:
    """The fewest runs whose median fails with chance at most `delta`. Each fails less often than not."""
    if run_failure <= delta:
        return 1
    return next(runs for runs in count_from(3, 2) if median_failure(runs, run_failure) <= delta)


@cache
def allowed_run_failure(runs: int, delta: float) -> float:
    """How often each run may fail, if their median is to fail with chance at most `delta`."""
    low, high = min(delta, 0.5), 1.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if median_failure(runs, middle) <= delta else (low, middle)
    return low
