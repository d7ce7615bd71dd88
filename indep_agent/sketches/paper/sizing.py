"""From a memory budget, or from epsilon and delta, to the size of a sketch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from math import ceil

from indep_agent.errors import InputError
from indep_agent.sketches.paper.median import allowed_run_failure, runs_needed
from indep_agent.units import KIB, MIB, format_size

DEFAULT_DELTA = 0.05
# Counters are copied when panes merge and when state is stored, so a worker needs several times this.
MAX_MEMORY = 4096 * MIB

# The sizes within one run. Its meaning is the estimator's own.
Dimensions = tuple[int, ...]


@dataclass(frozen=True)
class Size:
    """How many runs an estimator has, and how large each is."""

    runs: int
    dimensions: Dimensions


@dataclass(frozen=True)
class Ladder:
    """The sizes that one run of an estimator can have, as steps of growing memory and falling error."""

    name: str
    first_step: int
    # Memory alone buys no more than this. A small epsilon may.
    last_useful_step: int
    # How often one run may miss epsilon. For a smaller delta, the median of several is cheaper or surer.
    run_failure: float
    # Each takes k first.
    default_memory: Callable[[int], int]
    dimensions: Callable[[int, int], Dimensions]
    run_bytes: Callable[[int, Dimensions], int]
    # The relative error that one run exceeds with no more than the given chance.
    error: Callable[[int, Dimensions, float], float]
    # How a step's memory is spent when no epsilon has to be met.
    for_a_budget: Callable[[int, Dimensions], Dimensions] = lambda k, dimensions: dimensions


@lru_cache(maxsize=256)
def choose_size(
    ladder: Ladder, k: int, overhead: int, memory: int | None, epsilon: float | None, delta: float | None
) -> Size:
    """The smallest size that meets `epsilon` or, without one, the largest that fits `memory`."""
    delta = delta or DEFAULT_DELTA
    runs = runs_needed(delta, ladder.run_failure)

    def needed(step: int) -> int:
        return overhead + runs * ladder.run_bytes(k, ladder.dimensions(k, step))

    subject = f"The {ladder.name} estimator of {k} columns"
    if epsilon is None:
        budget = ladder.default_memory(k) if memory is None else memory
        _check(needed(ladder.first_step), budget, f"{subject} needs at least")
        too_large = _first_step(ladder, lambda step: step > ladder.last_useful_step or needed(step) > budget)
        step = too_large - 1
        _check(needed(step), budget, f"{subject} would fill")
        return Size(runs, ladder.for_a_budget(k, ladder.dimensions(k, step)))
    failure = allowed_run_failure(runs, delta)
    step = _first_step(ladder, lambda step: ladder.error(k, ladder.dimensions(k, step), failure) <= epsilon)
    claim = f"{subject}, for epsilon {epsilon:g} and delta {delta:g}, would need"
    _check(needed(step), memory, claim, " A larger epsilon needs less.")
    return Size(runs, ladder.dimensions(k, step))


def _first_step(ladder: Ladder, reached: Callable[[int], bool]) -> int:
    low, high = ladder.first_step - 1, ladder.first_step
    # The bound only keeps an absurd epsilon within the range of floats; such a size is refused anyway.
    while not reached(high) and high < 2**100:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if reached(middle) else (middle, high)
    return high


def _check(needed: int, budget: int | None, claim: str, advice: str = "") -> None:
    if needed > MAX_MEMORY:
        raise InputError(
            f"{claim} {_round_up(needed)} of memory, and the most that can be run is "
            f"{format_size(MAX_MEMORY)}.{advice}"
        )
    if budget is not None and needed > budget:
        raise InputError(
            f"{claim} {_round_up(needed)} of memory, more than its budget of {format_size(budget)}. "
            f"Set memory to that.{advice}"
        )


def _round_up(size: int) -> str:
    """Never less than `size`, so that the figure works when it is pasted into a topology."""
    if size >= 2**50:
        return format_size(size)
    for unit, scale in (("TiB", 2**40), ("GiB", 2**30), ("MiB", MIB)):
        if size >= scale:
            return f"{ceil(10 * size / scale) / 10:g}{unit}"
    return f"{ceil(size / KIB)}KiB"
