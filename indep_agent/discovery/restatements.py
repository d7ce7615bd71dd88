"""Finds the columns that say what another says already, such as an hour beside its time."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from indep_agent.data.columns import Codes, Column, Floats, Ints
from indep_agent.discovery.measures import share_explained, some_rows
from indep_agent.progress import Progress
from indep_agent.records.times import NO_TIME
from indep_agent.units import DAY, HOUR, SECOND

_SAME_RANKS = 0.95
_SAME_CATEGORIES = 0.95
_SLOTS = (60 * SECOND, 900 * SECOND, HOUR, DAY)
_ROWS_IN_A_SLOT = 20
_FEWEST_DAYS = 15
_TEST_ROWS = 20_000


def restatements(
    columns: Mapping[str, Codes], numbers: Mapping[str, Floats], progress: Progress
) -> dict[str, str]:
    """For each column that restates another, the one that stands for both: the fullest, or the first."""
    sizes = {name: len(np.unique(codes)) for name, codes in columns.items()}

    def gaps(name: str) -> float:
        return round(float(np.isnan(numbers[name]).mean()), 2) if name in numbers else 0

    def say_the_same(first: str, second: str) -> bool:
        are_graded = {first, second} <= numbers.keys() and min(sizes[first], sizes[second]) > 4
        if are_graded and abs(_rank_correlation(numbers[first], numbers[second])) >= _SAME_RANKS:
            return True
        if max(sizes[first], sizes[second]) > 2 * min(sizes[first], sizes[second]):
            return False
        one, other = columns[first], columns[second]
        return share_explained(one, other) >= _SAME_CATEGORIES <= share_explained(other, one)

    found: dict[str, str] = {}
    pairs = list(combinations(sorted(columns, key=gaps), 2))
    for done, (first, second) in enumerate(pairs):
        progress("Comparing the columns", done / len(pairs))
        if first not in found and second not in found and say_the_same(first, second):
            found[second] = first
    return found


class Calendar:
    """Tells the columns that only say what time it is, such as an hour or a week, from the rest."""

    def __init__(self, times: Ints) -> None:
        rows = np.flatnonzero(times != NO_TIME)
        days, codes = np.unique(times[rows] // DAY, return_inverse=True)
        if len(days) > _FEWEST_DAYS:
            # Whole days, so that each slot of time keeps all of its rows.
            wanted = max(_FEWEST_DAYS, len(days) * _TEST_ROWS // len(rows))
            rows = rows[np.isin(codes, some_rows(len(days), wanted))]
        self._rows = rows[some_rows(len(rows), 3 * _TEST_ROWS)]
        self._times = times[self._rows]
        slots = (np.unique(self._times // length, return_inverse=True)[1] for length in _SLOTS)
        # The finest that still hold enough rows. What they leave open, no coarser ones decide.
        self._slots = next((s for s in slots if len(s) >= _ROWS_IN_A_SLOT * (s.max(initial=0) + 1)), None)

    def decides(self, column: Column) -> bool:
        """Whether the time alone gives the column's value."""
        codes = column.codes[self._rows]
        return self._slots is not None and share_explained(codes, self._slots) >= _SAME_CATEGORIES

    def values_in_a_window(self, column: Column, window: int) -> float:
        """How many values of the column a window typically holds."""
        pairs = np.unique(np.column_stack([self._times // window, column.codes[self._rows]]), axis=0)
        return float(np.median(np.unique(pairs[:, 0], return_counts=True)[1]))


def _rank_correlation(first: Floats, second: Floats) -> float:
    both = ~(np.isnan(first) | np.isnan(second))
    if both.sum() < max(len(both) / 2, 20):
        return 0
    ranks = [_ranks(numbers[both]) for numbers in (first, second)]
    return float(np.corrcoef(ranks[0], ranks[1])[0, 1]) if all(np.ptp(each) for each in ranks) else 0


def _ranks(numbers: Floats) -> Floats:
    _, codes, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[codes]
