"""Quick figures on columns of a sample, by which the other modules decide."""

from collections.abc import Sequence

import numpy as np

from indep_agent import sketches
from indep_agent.data.columns import Codes, Column, Ints
from indep_agent.data.unit_groups import unit_groups
from indep_agent.sketches.adjusted.reading import adjust
from indep_agent.sketches.base import Estimate


def estimate_of(
    columns: Sequence[Column], given: Column | None = None, unit: Column | None = None
) -> Estimate:
    """The exact estimate of these columns together, as a monitor with that `given` and `unit` has it."""
    counted = [*columns, *([] if given is None else [given]), *([] if unit is None else [unit_groups(unit)])]
    sketch = sketches.create("exact", len(counted))
    sketch.update(counted)
    if given is None and unit is None:
        return sketch.estimate()
    return adjust(*sketch.view(), has_given=given is not None, has_unit=unit is not None).estimate


def some_rows(total: int, count: int) -> Ints:
    """The positions of up to `count` random rows, always the same."""
    return np.sort(np.random.default_rng(0).choice(total, min(count, total), replace=False))


def like_windows(columns: Sequence[Column], size: int, count: int) -> list[Ints]:
    """The positions of up to `count` random sets of `size` rows. Which rows does not depend on their order.

    A topic's partitions arrive in another order each time, and the same records should get the same monitors.
    """
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        keys = keys * np.uint64(31) + column.dictionary.hashes[column.codes]
    drawn = np.random.default_rng(0).choice(len(keys), min(size * count, len(keys)), replace=False)
    return np.array_split(np.argsort(keys)[drawn], max(len(drawn) // size, 1))


def excess(first: Codes, second: Codes) -> float:
    """The distance of two columns from independence, less that of the same columns shuffled apart."""
    return max(_distance(first, second) - _distance(first, np.random.default_rng(0).permutation(second)), 0)


def share_explained(column: Codes, by: Codes) -> float:
    """How much of one column's entropy another accounts for, beyond what it would by chance: 0 to 1."""
    by_chance = _entropy(_joint(np.random.default_rng(0).permutation(column), by)) - _entropy(by)
    left = _entropy(_joint(column, by)) - _entropy(by)
    # With little left to explain, as beside a column of nearly unique values, nothing can be told.
    return 1 - left / by_chance if by_chance > 0.1 * _entropy(column) > 0 else 0


def _joint(first: Codes, second: Codes) -> Ints:
    return first.astype(np.int64) * (int(second.max()) + 1) + second


def _distance(first: Codes, second: Codes) -> float:
    cells, counts = np.unique(_joint(first, second), return_counts=True)
    rows, columns = np.divmod(cells, int(second.max()) + 1)
    expected = np.bincount(first)[rows] * np.bincount(second)[columns] / len(first)
    return float(np.maximum(counts - expected, 0).sum() / len(first))


def _entropy(codes: Codes) -> float:
    shares = np.unique(codes, return_counts=True)[1] / len(codes)
    return float(-(shares * np.log(shares)).sum())
