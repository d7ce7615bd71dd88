"""A decoded batch of records, and each monitor's view of it."""

from dataclasses import dataclass, field

import numpy as np

from indep_agent.data.columns import Column, Floats, Ints, Mask
from indep_agent.data.rows import Rows
from indep_agent.records.numbers import mask_of
from indep_agent.records.rejections import Rejection
from indep_agent.topology import ColumnSpec, Monitor
from indep_agent.topology.column import Where

# Positions, times and weights.
_PerRow = tuple[Ints, Ints | None, Ints | None]


@dataclass
class Batch:
    """Each record is rejected, or skipped, or gives one row; an update in a change stream gives two."""

    records: int
    # For each row, the place in the input of the record that it came from.
    positions: Ints
    # None if no monitor has a window.
    times: Ints | None
    weights: Ints | None
    rejected: list[Rejection]
    # Tombstones, and other records that hold no row.
    skipped: int
    # The fields that had a value in some record.
    seen_fields: frozenset[str]
    columns: dict[ColumnSpec, Column | Floats]
    filters: dict[Where, Mask]
    _filtered: dict[tuple[Where, ColumnSpec], Column | Floats] = field(default_factory=dict)
    _passed: dict[Where, _PerRow] = field(default_factory=dict)

    def select(self, monitor: Monitor) -> tuple[Rows, Ints]:
        """The rows that pass a monitor's `where` and `missing`, and their positions."""
        positions, times, weights = self._passing(monitor.where)
        segment = None if monitor.by is None else self._column(monitor.by, monitor.where)
        assert segment is None or isinstance(segment, Column), "a topology refuses quantile bins under 'by'"
        rows = Rows(
            tuple(self._column(spec, monitor.where) for spec in monitor.columns),
            segment,
            times,
            weights,
        )
        if monitor.missing == "drop":
            missing = np.logical_or.reduce([is_missing(column) for column in rows.columns])
            if missing.any():
                return rows[~missing], positions[~missing]
        return rows, positions

    def _passing(self, where: Where | None) -> _PerRow:
        """The very same arrays for monitors with the same filter, so that a block carries them once."""
        if where is None or (passing := self.filters[where]).all():
            return self.positions, self.times, self.weights
        if where not in self._passed:
            self._passed[where] = (
                self.positions[passing],
                None if self.times is None else self.times[passing],
                None if self.weights is None else self.weights[passing],
            )
        return self._passed[where]

    def _column(self, spec: ColumnSpec, where: Where | None) -> Column | Floats:
        if where is None or self.filters[where].all():
            return self.columns[spec]
        if (where, spec) not in self._filtered:
            self._filtered[where, spec] = self.columns[spec][self.filters[where]]
        return self._filtered[where, spec]


def is_missing(column: Column | Floats) -> Mask:
    if isinstance(column, Column):
        return mask_of(column.dictionary.labels.is_null())[column.codes]
    return np.isnan(column)
