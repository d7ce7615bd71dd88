"""A window's table in the form that comparisons need, and the bounded copy that is kept as a reference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Floats, Hashes, Ints, Mask
from indep_agent.data.splitmix import GAMMA
from indep_agent.monitoring.record import Label
from indep_agent.sketches.table import Table

# Comparing two tables solves a dense system with one unknown for each value, over all the columns.
MAX_KEPT_VALUES = 384
# Six times the work, so it is spent only where it takes in another third of the records,
# in cells of a few records each: emptier ones add more noise than evidence.
_MAX_IF_FLAT = 1024
_WELL_FILLED = 2.5
MAX_KEPT_LABEL = 200

_ODD = np.uint64(GAMMA)


class Index:
    """Finds 64-bit keys among distinct ones."""

    def __init__(self, keys: Hashes) -> None:
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def find(self, wanted: Hashes) -> Ints:
        """Where each wanted key is among the distinct keys given, or -1."""
        if not len(self._keys):
            return np.full(len(wanted), -1)
        nearest = np.minimum(np.searchsorted(self._keys, wanted), len(self._keys) - 1)
        return np.where(self._keys[nearest] == wanted, self._order[nearest], -1)


@dataclass(frozen=True)
class Axis:
    """The known values of one column, commonest first."""

    hashes: Hashes
    labels: pa.StringArray
    counts: Floats
    # Whether a value that is not listed is known not to have occurred.
    complete: bool

    def __len__(self) -> int:
        return len(self.hashes)

    @cached_property
    def index(self) -> Index:
        """Finds values by their hashes."""
        return Index(self.hashes)

    def take(self, kept: Ints) -> "Axis":
        """A copy with only these values, and their labels cut to a length that can be kept."""
        labels = self.labels.take(kept)
        if (
            labels.nbytes > MAX_KEPT_LABEL
            and (pc.max(pc.binary_length(labels)).as_py() or 0) > MAX_KEPT_LABEL
        ):
            labels = pa.array(map(shortened, labels.to_pylist()), pa.string())
        return Axis(self.hashes[kept], labels, self.counts[kept], self.complete and len(kept) == len(self))

    def counts_of(self, other: "Axis") -> Floats:
        """The count here of each of the other axis's values; 0 if it is not listed."""
        return np.append(self.counts, 0)[self.index.find(other.hashes)]


def shortened(label: Label) -> Label:
    """A label as a reference keeps it."""
    return label[:MAX_KEPT_LABEL] + "…" if label and len(label) > MAX_KEPT_LABEL else label


@dataclass(frozen=True)
class Profile:
    """A table of counts. A cell is a row of positions on the axes, where -1 is a value that is not listed."""

    count: int
    axes: tuple[Axis, ...]
    cells: Ints
    # In a sampled table, a rare cell that was drawn also stands for those that were not.
    counts: Floats
    # The count from which a cell is always held: 1 in an exact table.
    scale: float
    # The share of the records that a sampled sketch may have put in the wrong cells.
    doubt: float

    @cached_property
    def _index(self) -> Index:
        return Index(cell_keys(self.cells))

    def find(self, cells: Ints) -> Ints:
        """The row of each cell, or -1."""
        return self._index.find(cell_keys(cells))

    def observed(self, cells: Ints) -> Floats:
        """The count of each cell."""
        return np.append(self.counts, 0)[self.find(cells)]

    def expected(self, cells: Ints) -> Floats:
        """The count of each cell if the columns were independent."""
        expected = np.full(len(cells), float(self.count))
        for axis, positions in zip(self.axes, cells.T, strict=True):
            expected *= np.append(axis.counts, 0)[positions] / self.count
        return expected

    def translate(self, cells: Ints, source: "Profile") -> Ints:
        """Cells of `source`, as positions on this profile's axes."""
        return np.column_stack(
            [
                np.append(own.index.find(theirs.hashes), -1)[positions]
                for own, theirs, positions in zip(self.axes, source.axes, cells.T, strict=True)
            ]
        )

    def knows(self, cells: Ints) -> Mask:
        """Whether each cell's count is known, be it zero."""
        return np.asarray(((cells >= 0) | [axis.complete for axis in self.axes]).all(axis=1))

    def labels(self, cell: Ints) -> tuple[Label, ...]:
        """The values of one cell."""
        return tuple(axis.labels[at].as_py() for axis, at in zip(self.axes, cell.tolist(), strict=True))

    def trimmed(self, max_cells: int) -> "Profile":
        """The sub-table of the commonest values.

        The rest is dropped, not pooled: a change of mix inside a pool would read as a change of association.
        """
        deepest = self.cells.max(axis=1)
        depth, wider = (self._depth(deepest, values, max_cells) for values in (MAX_KEPT_VALUES, _MAX_IF_FLAT))
        added = self.counts[(deepest >= depth) & (deepest < wider)]
        if added.sum() >= max(self.count / 3, _WELL_FILLED * self.scale * len(added)):
            depth = wider
        return self.select([np.arange(min(len(axis), depth)) for axis in self.axes])

    def select(self, values: Sequence[Ints]) -> "Profile":
        """The sub-table of these positions on each axis, in this order."""
        cells = np.empty_like(self.cells)
        for at, (axis, kept) in enumerate(zip(self.axes, values, strict=True)):
            renumbered = np.full(len(axis), -1)
            renumbered[kept] = np.arange(len(kept))
            cells[:, at] = renumbered[self.cells[:, at]]
        inside = (cells >= 0).all(axis=1)
        axes = tuple(axis.take(kept) for axis, kept in zip(self.axes, values, strict=True))
        return replace(self, axes=axes, cells=cells[inside], counts=self.counts[inside])

    def scaled(self, factor: float) -> "Profile":
        """The same shares, of `factor` times as many records."""
        axes = tuple(replace(axis, counts=axis.counts * factor) for axis in self.axes)
        return replace(self, count=max(round(self.count * factor), 1), axes=axes, counts=self.counts * factor)

    def _depth(self, deepest: Ints, max_values: int, max_cells: int) -> int:
        """How many values of each column fit within both limits."""
        sizes = np.array([len(axis) for axis in self.axes])
        depths = np.arange(1, max_values + 1)
        depth = int(depths[np.minimum(depths[:, None], sizes).sum(axis=1) <= max_values][-1])
        if len(deepest) > max_cells:
            depth = min(depth, int(np.partition(deepest, max_cells)[max_cells]))
        return depth


def profile_of(table: Table) -> tuple[Profile, Floats]:
    """The profile, and the count that the sketch holds for each of its cells."""
    axes, ranked = [], []
    for marginal, positions in zip(table.marginals, table.cells.T, strict=True):
        order = np.lexsort((marginal.hashes, -marginal.counts))
        order = order[marginal.counts[order] > 0]
        ranks = np.full(len(marginal.hashes) + 1, -1)
        ranks[order] = np.arange(len(order))
        ranked.append(ranks[positions])
        counts = marginal.counts[order].astype(float)
        complete = table.exact or bool(counts.sum() >= table.count)
        axes.append(Axis(marginal.hashes[order], marginal.labels.take(order), counts, complete))
    cells = np.column_stack(ranked)
    known = (cells >= 0).all(axis=1)
    weighted, unsure = table.counts / table.inclusion, table.inclusion < 1
    # A full sketch undercounts rare cells most. Left alone, that would read as a tighter tie.
    lost = float(table.count - weighted.sum())
    if unsure.any():
        weighted[unsure] *= np.clip(1 + lost / weighted[unsure].sum(), 0.5, 2)
    scale = float(weighted[unsure].max(initial=1))
    doubt = 0.0 if table.exact else abs(lost) / table.count / 2
    cells = cells[known]
    weighted = dithered(weighted[known], cells, table.count)
    return Profile(table.count, tuple(axes), cells, weighted, scale, doubt), table.counts[known].astype(float)


def dithered(amounts: Floats, cells: Ints, salt: int) -> Floats:
    """Amounts rounded up or down by a hash. To the nearest, all cells of one size would move the same way."""
    keys = cell_keys(np.column_stack([cells, np.full(len(cells), salt % 2**62)]))
    whole = np.floor(amounts)
    return whole + (keys * _ODD / 2.0**64 < amounts - whole)


def cell_keys(cells: Ints | Hashes) -> Hashes:
    """A 64-bit hash of each row."""
    keys = np.zeros(len(cells), np.uint64)
    for positions in cells.T:
        keys = (keys + (positions + 2).astype(np.uint64)) * _ODD
        keys ^= keys >> np.uint64(29)
    return keys
