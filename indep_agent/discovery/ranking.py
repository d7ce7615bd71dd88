"""Ranks the pairs and triples of a table's columns by how much they depend on each other."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, combinations

import msgspec
import numpy as np

from indep_agent.data.columns import Column, Floats, Ints
from indep_agent.discovery.measures import estimate_of
from indep_agent.errors import InputError
from indep_agent.progress import Progress, no_progress

MAX_COMBINATIONS = 50_000
MIN_BEYOND_PAIRS = 0.02
SIGNIFICANT = 0.05

_VALUES_IN_A_CUBE = 24
_MIN_RECORDS_IN_A_CUBE = 100
_FIT_ROUNDS = 60


class Finding(msgspec.Struct, kw_only=True, frozen=True):
    """A line of `discover --json`. Programs rely on every name here."""

    schema: int = 1
    columns: tuple[str, ...]
    # The edges of each column that was binned.
    bins: dict[str, tuple[float, ...]]
    count: int
    distance: float | None
    noise_floor: float | None
    excess: float | None
    p_value: float | None
    mutual_information: float | None
    cramers_v: float | None
    # Triples only: a low estimate of the distance from the table that their three pairs would make.
    beyond_pairs: float | None
    # Whether it only repeats another finding, through a column that restates another.
    restated: bool = False
    # Pairs only: the p-value, allowing for the number of pairs that were tested.
    adjusted_p_value: float | None = None

    @property
    def is_beyond_chance(self) -> bool:
        """Whether it is a pair that is significant, allowing for the number of tests."""
        return self.adjusted_p_value is not None and self.adjusted_p_value < SIGNIFICANT

    @property
    def score(self) -> float:
        """What it is ranked by."""
        return self.beyond_pairs or self.excess or 0


def count_combinations(columns: int, order: int) -> int:
    """How many pairs, and at order 3 triples, there are to measure. Too many is an InputError."""
    total = sum(math.comb(columns, size) for size in range(2, order + 1))
    if total > MAX_COMBINATIONS:
        raise InputError(
            f"{columns:,} columns make {total:,} combinations; the limit is {MAX_COMBINATIONS:,}. "
            "Choose some with --columns a,b,c."
        )
    return total


def rank(
    columns: Mapping[str, Column],
    bins: Mapping[str, tuple[float, ...]],
    order: int,
    progress: Progress = no_progress,
    is_restated: Callable[[tuple[str, ...]], bool] = lambda names: False,
    *,
    target: str | None = None,
    given: Column | None = None,
    unit: Column | None = None,
) -> list[Finding]:
    """Every pair, and at order 3 the triples beyond their pairs: strongest first, and repeats last.

    With a `target`, it is every other column with that one, and those that may be chance come last.
    """

    def measure(names: tuple[str, ...], beyond: float | None = None) -> Finding:
        estimate = estimate_of([columns[name] for name in names], given, unit)
        return Finding(
            columns=names,
            bins={name: bins[name] for name in names if name in bins},
            count=estimate.count,
            distance=estimate.distance,
            noise_floor=estimate.noise_floor,
            excess=estimate.excess,
            p_value=estimate.p_value,
            mutual_information=estimate.mutual_information,
            cramers_v=estimate.cramers_v,
            beyond_pairs=beyond,
            restated=is_restated(names),
        )

    if target is None:
        total, pairs = count_combinations(len(columns), order), list(combinations(columns, 2))
    else:
        total, pairs = len(columns) - 1, [(name, target) for name in columns if name != target]
    ranks = {name: _ranks(column) for name, column in columns.items() if order == 3}
    findings = []
    for done, names in enumerate(chain(pairs, combinations(ranks, 3))):
        progress("Ranking", done / total)
        if len(names) == 2:
            findings.append(measure(names))
        elif beyond := beyond_pairs(_cube([ranks[name] for name in names])):
            findings.append(measure(names, round(beyond, 6)))
    p_values = np.array(
        [1 if each.p_value is None else each.p_value for each in findings[: len(pairs)]], float
    )
    for at, adjusted in enumerate(_by_holms_rule(p_values).tolist()):
        findings[at] = msgspec.structs.replace(findings[at], adjusted_p_value=adjusted)
    return sorted(
        findings,
        key=lambda each: (each.restated, target is not None and not each.is_beyond_chance, -each.score),
    )


def _by_holms_rule(p_values: Floats) -> Floats:
    """P-values that allow for their number, however the tests depend on each other."""
    order = p_values.argsort(kind="stable")
    scaled = p_values[order] * np.arange(len(order), 0, -1)
    return np.minimum(np.maximum.accumulate(scaled), 1)[order.argsort()]


def beyond_pairs(cube: Floats) -> float:
    """How far a three-way table is from what its pairs explain; 0 if that could be chance.

    A random half of the records says which cells the pairs put too low, and the other half says by how much.
    Noise then cancels out instead of adding up, however sparse the table is.
    """
    count = cube.sum()
    if count < _MIN_RECORDS_IN_A_CUBE:
        return 0
    half = np.random.default_rng(0).binomial(cube.astype(np.int64), 0.5).astype(float)
    one, other = _unexplained(half), _unexplained(cube - half)
    distance = float(np.sum(np.sign(one) * other + np.sign(other) * one) / (2 * count))
    # By chance it varies by at most about 0.65 / sqrt(count).
    return distance if distance >= max(MIN_BEYOND_PAIRS, 3 / math.sqrt(count)) else 0


def _unexplained(cube: Floats) -> Floats:
    """The cube less the table that iterative proportional fitting makes of its three pairs."""
    pairs = [cube.sum(axis, keepdims=True) for axis in range(3)]
    tolerance = 1e-3 * cube.sum()
    fitted = np.ones_like(cube)
    for _ in range(_FIT_ROUNDS):
        misfit = 0
        for axis, wanted in enumerate(pairs):
            found = fitted.sum(axis, keepdims=True)
            misfit += np.abs(found - wanted).sum()
            fitted *= wanted / np.maximum(found, 1e-100)
        if misfit < tolerance:
            break
    return cube - fitted


def _ranks(column: Column) -> Ints:
    """0 for the commonest value, and so on. All that are too rare for a cube share the last rank."""
    order = np.argsort(-np.bincount(column.codes), kind="stable")
    return np.minimum(np.argsort(order), _VALUES_IN_A_CUBE)[column.codes]


def _cube(ranks: Sequence[Ints]) -> Floats:
    """Counts of the common values. Pooling the rare ones would invent ties, so they are left out."""
    side = _VALUES_IN_A_CUBE + 1
    first, second, third = ranks
    counts = np.bincount((first * side + second) * side + third, minlength=side**3)
    cube = counts.reshape(side, side, side)[:-1, :-1, :-1]
    return cube[np.ix_(cube.any((1, 2)), cube.any((0, 2)), cube.any((0, 1)))].astype(float)
