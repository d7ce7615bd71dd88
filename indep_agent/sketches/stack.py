"""Exact tables of counts laid end to end, so that their figures are worked out together."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from indep_agent.data.columns import Codes, Floats, Ints, Mask
from indep_agent.data.runs import Runs, joined

# One table: each column's counts, each column's position of every cell, and the cells' counts.
Counts = tuple[Sequence[Floats | Ints], Sequence[Codes], Floats | Ints]


class Stack:
    """Tables with the same number of columns. Every count is positive, and empty cells are left out."""

    def __init__(
        self,
        marginals: Sequence[Floats],
        values: Sequence[Runs],
        cells: Sequence[Ints],
        counts: Floats,
        runs: Runs,
    ) -> None:
        # For each column: the counts of its values, each table's run of them, and the value of each cell.
        self.marginals, self.values, self.cells = marginals, values, cells
        # The counts of the cells, and each table's run of them.
        self.counts, self.runs = counts, runs
        self.totals: Floats = runs.sum(counts)
        # A row for each column, with the number of its values in each table.
        self.sizes: Floats = np.array([column.lengths for column in values], np.float64)
        # Multiplying first keeps whole numbers whole, so that a table that is independent scores exactly 0.
        product = marginals[0][cells[0]]
        for marginal, positions in zip(marginals[1:], cells[1:], strict=True):
            product *= marginal[positions]
        # The count of each cell if the columns were independent.
        self.expected: Floats = product / runs.each(
            np.array([total ** (len(cells) - 1) for total in self.totals.tolist()])
        )

    @classmethod
    def of(cls, tables: Sequence[Counts]) -> Self:
        """These tables, in this order."""
        all_marginals, all_cells, counts = zip(*tables, strict=True)
        runs = Runs.of_lengths(list(map(len, counts)))
        marginals, values, cells = [], [], []
        for column, positions in zip(
            zip(*all_marginals, strict=True), zip(*all_cells, strict=True), strict=True
        ):
            values.append(Runs.of_lengths(list(map(len, column))))
            marginals.append(joined(column).astype(np.float64))
            cells.append(joined(positions) + runs.each(values[-1].starts))
        return cls(marginals, values, cells, joined(counts).astype(np.float64), runs)

    def only(self, kept: Mask) -> "Stack":
        """Some of the tables."""
        if kept.all():
            return self
        runs, rows = self.runs.only(kept)
        marginals, values, cells = [], [], []
        for marginal, before, positions in zip(self.marginals, self.values, self.cells, strict=True):
            after, places = before.only(kept)
            marginals.append(marginal[places])
            values.append(after)
            cells.append(positions[rows] - runs.each(before.starts[kept] - after.starts))
        return Stack(marginals, values, cells, self.counts[rows], runs)

    def distances(self) -> Floats:
        """Each table's total variation distance from independence."""
        return np.minimum(self.runs.sum(np.maximum(self.counts - self.expected, 0)) / self.totals, 1)

    def chi_squared(self) -> Floats:
        """Pearson's statistic. A cell that is left out is empty, and adds what it was expected to hold."""
        runs = self.runs
        unseen = np.maximum(self.totals - runs.sum(self.expected), 0) * (
            runs.lengths < self.sizes.prod(axis=0)
        )
        return runs.sum((self.counts - self.expected) ** 2 / self.expected) + unseen

    def cramers_v(self) -> Floats:
        """Cramér's V of tables of two columns, both of which vary."""
        return np.minimum(np.sqrt(self.chi_squared() / self.totals / (self.sizes.min(axis=0) - 1)), 1)
