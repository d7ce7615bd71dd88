"""The cells of a table that is divided into strata, and the shapes that the tests need them in."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from indep_agent.data.columns import Floats, Ints, Mask
from indep_agent.data.runs import Runs
from indep_agent.sketches.grouping import ranked, row_keys
from indep_agent.sketches.stack import Stack


def numbered(columns: Sequence[Ints]) -> tuple[Ints, Ints]:
    """One row for each combination of values, in sorted order, and the number of each row's combination."""
    sizes = [int(column.max()) + 1 for column in columns]
    return ranked(row_keys(columns, sizes), math.prod(sizes))


def added_up(slots: Ints, counts: Floats, size: int = 0) -> Floats:
    """The total of the counts in each slot, for at least `size` slots."""
    return np.bincount(slots, counts, size).astype(np.float64, copy=False)


@dataclass(frozen=True)
class Cells:
    """At least one cell, each with its stratum, its group of units, its values and a positive count.

    A table without `given` has the one stratum 0, and a table without `unit` the one group 0.
    """

    strata: Ints
    groups: Ints
    columns: Sequence[Ints]
    counts: Floats

    def __getitem__(self, rows: Ints | Mask) -> "Cells":
        columns = [column[rows] for column in self.columns]
        return Cells(self.strata[rows], self.groups[rows], columns, self.counts[rows])

    def without_groups(self) -> "Cells":
        """Each cell once, with its count over all groups, in the order of the strata."""
        members, slots = numbered([self.strata, *self.columns])
        return replace(self[members], groups=np.zeros_like(members), counts=added_up(slots, self.counts))

    def stack(self) -> Stack:
        """A table for each stratum that has cells, in order."""
        cells = self.without_groups()
        firsts, owners = numbered([cells.strata])
        members, slots = zip(*(numbered([owners, column]) for column in cells.columns), strict=True)
        return Stack(
            [added_up(own, cells.counts) for own in slots],
            [Runs.of_owners(owners[own], len(firsts)) for own in members],
            slots,
            cells.counts,
            Runs.of_owners(owners, len(firsts)),
        )

    def thinned(self, burst: float) -> "Cells":
        """With `burst` times fewer records. A stratum keeps two, the fewest that can show a tie."""
        totals = added_up(self.strata, self.counts)[self.strata]
        return replace(self, counts=self.counts * np.clip(2 / totals, 1 / burst, 1))

    def two_way(self) -> Iterator["Cells"]:
        """Each column against all those before it, taken as one.

        Columns are independent just when each of these tables is, so a test needs to handle only two.
        """
        for at in range(1, len(self.columns)):
            yield replace(self, columns=[numbered(self.columns[:at])[1], self.columns[at]])

    def dense(self, rows: Ints, room: int) -> Floats:
        """Two columns as an array of tables, with each cell added to the table that `rows` numbers.

        Tables of more than `room` cells are folded: a column's values are dealt out to fewer places in turn,
        commonest first. Independent columns stay independent that way, and most ties stay visible.
        """
        sizes = [added_up(column, self.counts) for column in self.columns]
        height, width = (int(np.count_nonzero(own)) for own in sizes)
        width = min(width, max(room // height, math.isqrt(room)))
        keys, shape = rows, (int(rows.max()) + 1, min(height, room // width), width)
        for column, own, side in zip(self.columns, sizes, shape[1:], strict=True):
            keys = keys * side + (-own).argsort(kind="stable").argsort()[column] % side
        return added_up(keys, self.counts, math.prod(shape)).reshape(shape)


def residuals(tables: Floats) -> Floats:
    """For an array of two-way tables: each cell's count, less what independence would give it."""
    firsts, seconds = tables.sum(axis=2, keepdims=True), tables.sum(axis=1, keepdims=True)
    return tables - firsts * seconds / np.maximum(firsts.sum(axis=1, keepdims=True), 1e-300)
