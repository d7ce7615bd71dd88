"""Two tables laid over each other, cell by cell."""

from functools import cached_property

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Floats, Hashes, Ints, Mask
from indep_agent.monitoring.drift.window.profile import Axis, Profile, cell_keys
from indep_agent.monitoring.record import Label


class Pairing:
    """The cells of either table, with each one's counts. New values come after the reference's."""

    def __init__(self, current: Profile, reference: Profile) -> None:
        self.current, self.reference = current, reference
        self._places: list[Ints] = []
        self._new: list[Ints] = []
        for own, theirs in zip(reference.axes, current.axes, strict=True):
            places = own.index.find(theirs.hashes)
            new = np.flatnonzero(places < 0)
            places[new] = len(own) + np.arange(len(new))
            self._places.append(places)
            self._new.append(new)
        placed = np.column_stack(
            [places[at] for places, at in zip(self._places, current.cells.T, strict=True)]
        )
        rows = reference.find(placed)
        added = np.flatnonzero(rows < 0)
        rows[added] = len(reference.cells) + np.arange(len(added))
        self.cells: Ints = np.concatenate([reference.cells, placed[added]])
        self.now, self.before = np.zeros((2, len(self.cells)))
        self.now[rows] = current.counts
        self.before[: len(reference.cells)] = reference.counts

    @cached_property
    def keys(self) -> Hashes:
        """A hash of each cell's values, which is the same in every table."""
        return cell_keys(np.column_stack([self._hashes(j)[at] for j, at in enumerate(self.cells.T)]))

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The values of both tables, with their counts added up."""
        axes = []
        for j, (own, theirs) in enumerate(zip(self.reference.axes, self.current.axes, strict=True)):
            new = self._new[j]
            counts = np.concatenate([own.counts, np.zeros(len(new))])
            counts[self._places[j]] += theirs.counts
            labels = pa.concat_arrays([own.labels, theirs.labels.take(new)]) if len(new) else own.labels
            axes.append(Axis(self._hashes(j), labels, counts, own.complete and theirs.complete))
        return tuple(axes)

    def labels(self, row: int) -> tuple[Label, ...]:
        """The values of one cell."""
        return tuple(
            axis.labels[at].as_py() for axis, at in zip(self.axes, self.cells[row].tolist(), strict=True)
        )

    def _hashes(self, column: int) -> Hashes:
        added = self.current.axes[column].hashes[self._new[column]]
        return np.concatenate([self.reference.axes[column].hashes, added])


def in_both(cells: Ints, now: Floats, before: Floats) -> Mask:
    """Which cells have only values that occur in both tables.

    A value that one table lacks is a change of marginals, which a fit would match exactly.
    """
    kept = now + before > 0
    while count := kept.sum():
        for column in cells.T:
            kept &= ((np.bincount(column, now * kept) > 0) & (np.bincount(column, before * kept) > 0))[column]
        if kept.sum() == count:
            break
    return kept
