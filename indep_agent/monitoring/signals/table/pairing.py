"""Two tables laid over each other, cell by cell."""

from functools import cached_property

import numpy as np

from indep_agent.data.columns import Floats, Hashes, Ints, Mask
from indep_agent.monitoring.record import Label
from indep_agent.monitoring.signals.table.profile import Axis, Profile, cell_keys


class Pairing:
    """The cells of either table, with each one's counts. New values come after the reference's."""

    def __init__(self, current: Profile, reference: Profile) -> None:
        self.current, self.reference = current, reference
        self._places: list[Ints] = []
        self._new: list[Ints] = []
        self._hashes: list[Hashes] = []
        listed = []
        for own, theirs, at in zip(reference.axes, current.axes, current.cells.T, strict=True):
            places, hashes = own.places_of(theirs), own.hashes
            listed.append(places[at])
            if len(new := (places < 0).nonzero()[0]):
                places, hashes = places.copy(), np.concatenate((hashes, theirs.hashes[new]))
                places[new] = np.arange(len(own), len(hashes))
            self._places.append(places)
            self._new.append(new)
            self._hashes.append(hashes)
        rows, self.cells, self.before = reference.find(listed), reference.cells, reference.counts
        if len(added := (rows < 0).nonzero()[0]):
            rows[added] = np.arange(len(self.cells), len(self.cells) + len(added))
            placed = [places[at[added]] for places, at in zip(self._places, current.cells.T, strict=True)]
            self.cells = np.concatenate((self.cells.T, placed), axis=1).T
            self.before = np.concatenate((self.before, np.zeros(len(added))))
        self.now = np.zeros(len(self.cells))
        self.now[rows] = current.counts

    @cached_property
    def keys(self) -> Hashes:
        """A hash of each cell's values, which is the same in every table."""
        return cell_keys([hashes[at] for hashes, at in zip(self._hashes, self.cells.T, strict=True)])

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The values of both tables, with their counts added up."""
        axes = []
        for j, (own, theirs) in enumerate(zip(self.reference.axes, self.current.axes, strict=True)):
            new = self._new[j].tolist()
            counts = np.concatenate((own.counts, np.zeros(len(new))))
            counts[self._places[j]] += theirs.counts
            labels = own.labels + [theirs.labels[at] for at in new]
            axes.append(Axis(self._hashes[j], labels, counts, own.complete and theirs.complete))
        return tuple(axes)

    def labels(self, row: int) -> tuple[Label, ...]:
        """The values of one cell."""
        return tuple(axis.labels[at] for axis, at in zip(self.axes, self.cells[row].tolist(), strict=True))


def in_both(cells: Ints, now: Floats, before: Floats) -> Mask:
    """Which cells have only values that occur in both tables.

    A value that one table lacks is a change of marginals, which a fit would match exactly.
    """
    kept = now + before > 0
    count = np.count_nonzero(kept)
    while count:
        for column in cells.T:
            is_shared = np.logical_and(np.bincount(column, now), np.bincount(column, before))
            if np.count_nonzero(is_shared) < len(is_shared):
                kept &= is_shared[column]
                now, before = now * kept, before * kept
        count, earlier = np.count_nonzero(kept), count
        if count == earlier:
            break
    return kept
