"""A table of counts in the form that comparisons need: commonest values first, and found by their hashes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import is_
from typing import Any

import numpy as np

from indep_agent.data.columns import Codes, Floats, Hashes, Ints, Mask
from indep_agent.data.splitmix import GAMMA
from indep_agent.monitoring.record import Label
from indep_agent.sketches.table import Table

MAX_KEPT_LABEL = 200

_ODD = np.uint64(GAMMA)
# Cells are found through an array of every combination, if it is no larger than this many for each cell.
_GRID_PER_CELL = 16
_SMALL_GRID = 1024
_ZERO = np.zeros(1)
_UNLISTED = np.full(1, -1)

# For each column, positions on its axis, in arrays that broadcast together. The transpose of cells is one.
Positions = Sequence[Ints] | Ints


class Index:
    """Finds 64-bit keys among distinct ones."""

    __slots__ = ("_keys", "_last", "_order")

    def __init__(self, keys: Hashes) -> None:
        self._order = keys.argsort()
        self._keys = keys[self._order]
        self._last: tuple[Hashes, Ints] | None = None

    def find(self, wanted: Hashes) -> Ints:
        """Where each wanted key is among the distinct keys given, or -1."""
        if not len(self._keys):
            return np.full(wanted.shape, -1)
        nearest = self._keys.searchsorted(wanted)
        is_there = self._keys.take(nearest, mode="clip") == wanted
        return np.where(is_there, self._order.take(nearest, mode="clip"), -1)

    def find_again(self, wanted: Hashes) -> Ints:
        """The same, for keys that are asked for several times in a row. The result must not be changed."""
        if self._last is None or self._last[0] is not wanted:
            self._last = wanted, self.find(wanted)
        return self._last[1]


@dataclass(frozen=True)
class Axis:
    """The known values of one column, commonest first."""

    hashes: Hashes
    labels: list[Label]
    counts: Floats
    # Whether a value that is not listed is known not to have occurred.
    complete: bool

    def __len__(self) -> int:
        return len(self.hashes)

    @cached_property
    def index(self) -> Index:
        """Finds values by their hashes."""
        return Index(self.hashes)

    @cached_property
    def padded(self) -> Floats:
        """The counts, and a 0 for the position -1."""
        return np.concatenate((self.counts, _ZERO))

    def places_of(self, other: "Axis") -> Ints:
        """The position here of each of the other axis's values, or -1."""
        return self.index.find_again(other.hashes)

    def counts_of(self, other: "Axis") -> Floats:
        """The count here of each of the other axis's values; 0 if it is not listed."""
        return self.padded[self.places_of(other)]

    def take(self, kept: Ints) -> "Axis":
        """A copy with only these values."""
        labels = list(map(self.labels.__getitem__, kept.tolist()))
        return Axis(self.hashes[kept], labels, self.counts[kept], self.complete and len(kept) == len(self))

    def with_counts(self, counts: Floats) -> "Axis":
        """The same values with other counts."""
        axis = Axis(self.hashes, self.labels, counts, self.complete)
        vars(axis)["index"] = self.index
        return axis

    def with_short_labels(self) -> "Axis":
        """The same, with its labels cut to a length that can be kept."""
        if max(map(len, filter(None, self.labels)), default=0) <= MAX_KEPT_LABEL:
            return self
        return replace(self, labels=list(map(shortened, self.labels)))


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
    def grid(self) -> Codes | None:
        """The row of every combination, or -1, if there are few enough. The last on each axis is unlisted."""
        shape = [len(axis) + 1 for axis in self.axes]
        if math.prod(shape) > _GRID_PER_CELL * len(self.cells) + _SMALL_GRID:
            return None
        rows = np.empty(shape, np.int32)
        rows.fill(-1)
        rows[tuple(self.cells.T)] = np.arange(len(self.cells))
        return rows

    @cached_property
    def _index(self) -> Index:
        return Index(cell_keys(self.cells.T))

    def find(self, cells: Positions) -> Codes:
        """The row of each cell, or -1."""
        if self.grid is not None:
            return self.grid[tuple(cells)]
        return self._index.find(cell_keys(np.broadcast_arrays(*cells)))

    def observed(self, cells: Positions) -> Floats:
        """The count of each cell."""
        return np.concatenate((self.counts, _ZERO))[self.find(cells)]

    def expected(self, cells: Positions) -> Floats:
        """The count of each cell if the columns were independent."""
        expected: Any = float(self.count)
        for axis, positions in zip(self.axes, cells, strict=True):
            expected = expected * (axis.padded[positions] / self.count)
        return expected

    def translate(self, cells: Positions, source: "Profile") -> list[Ints]:
        """Cells of `source`, as positions on this profile's axes."""
        return [
            np.concatenate((own.places_of(theirs), _UNLISTED))[positions]
            for own, theirs, positions in zip(self.axes, source.axes, cells, strict=True)
        ]

    def knows(self, cells: Ints) -> Mask:
        """Whether each cell's count is known, be it zero."""
        return np.asarray(((cells >= 0) | [axis.complete for axis in self.axes]).all(axis=1))

    def labels(self, cell: Iterable[int]) -> tuple[Label, ...]:
        """The values of one cell."""
        return tuple(axis.labels[at] for axis, at in zip(self.axes, cell, strict=True))

    def select(self, values: Sequence[Ints]) -> "Profile":
        """The sub-table of these positions on each axis, in this order."""
        cells, counts, is_whole = np.empty(self.cells.shape[::-1], np.int64), self.counts, True
        for at, (axis, kept) in enumerate(zip(self.axes, values, strict=True)):
            renumbered = np.empty(len(axis), np.int64)
            if len(kept) < len(axis):
                renumbered.fill(-1)
                is_whole = False
            renumbered[kept] = np.arange(len(kept))
            cells[at] = renumbered[self.cells[:, at]]
        if not is_whole:
            inside = (cells.min(axis=0) >= 0).nonzero()[0]
            cells, counts = cells.take(inside, axis=1), counts[inside]
        return self.with_cells(cells.T, counts, tuple(map(Axis.take, self.axes, values)))

    def with_cells(self, cells: Ints, counts: Floats, axes: tuple[Axis, ...]) -> "Profile":
        """Another table of the same records."""
        return Profile(self.count, axes, cells, counts, self.scale, self.doubt)

    def with_short_labels(self) -> "Profile":
        """The same table, with its labels cut to a length that can be kept."""
        axes = tuple(map(Axis.with_short_labels, self.axes))
        return self if all(map(is_, axes, self.axes)) else self.with_cells(self.cells, self.counts, axes)

    def scaled(self, factor: float) -> "Profile":
        """The same shares, of `factor` times as many records."""
        axes = tuple(axis.with_counts(axis.counts * factor) for axis in self.axes)
        count = max(round(self.count * factor), 1)
        scaled = Profile(count, axes, self.cells, self.counts * factor, self.scale, self.doubt)
        vars(scaled)["grid"] = self.grid
        return scaled


def profile_of(table: Table) -> tuple[Profile, Floats]:
    """The profile, and the count that the sketch holds for each of its cells."""
    axes, ranked = [], np.empty(table.cells.shape[::-1], np.int64)
    for at, marginal in enumerate(table.marginals):
        order = np.lexsort((marginal.hashes, -marginal.counts))
        order = order[: np.count_nonzero(marginal.counts > 0)]
        ranks = np.empty(len(marginal.hashes) + 1, np.int64)
        ranks.fill(-1)
        ranks[order] = np.arange(len(order))
        ranked[at] = ranks[table.cells[:, at]]
        counts = marginal.counts[order]
        labels = marginal.labels.to_numpy(zero_copy_only=False)[order].tolist()
        complete = table.exact or bool(counts.sum() >= table.count)
        axes.append(Axis(marginal.hashes[order], labels, counts, complete))
    cells = ranked.T
    if table.exact:
        return Profile(table.count, tuple(axes), cells, table.counts, 1.0, 0.0), table.counts
    known = (ranked.min(axis=0) >= 0).nonzero()[0]
    weighted, unsure = table.counts / table.inclusion, table.inclusion < 1
    # A full sketch undercounts rare cells most. Left alone, that would read as a tighter tie.
    lost = float(table.count - weighted.sum())
    if unsure.any():
        weighted[unsure] *= np.clip(1 + lost / weighted[unsure].sum(), 0.5, 2)
    scale = float(weighted[unsure].max(initial=1))
    doubt = abs(lost) / table.count / 2
    cells = rows_of(cells, known)
    weighted = dithered(weighted[known], cells, table.count)
    return Profile(table.count, tuple(axes), cells, weighted, scale, doubt), table.counts[known].astype(float)


def dithered(amounts: Floats, cells: Ints, salt: int) -> Floats:
    """Amounts rounded up or down by a hash. To the nearest, all cells of one size would move the same way."""
    keys = cell_keys([*cells.T, np.full(len(cells), salt % 2**62)])
    whole = np.floor(amounts)
    return whole + (keys * _ODD / 2.0**64 < amounts - whole)


def rows_of(cells: Ints, rows: Ints) -> Ints:
    """Some of the cells, with each column in one piece of memory."""
    return cells.T.take(rows, axis=1).T


def cell_keys(columns: Positions | Sequence[Hashes]) -> Hashes:
    """A 64-bit hash of each cell. Stored baselines depend on it, so it can never change."""
    keys: Any = 0
    for positions in columns:
        keys = (positions + 2).astype(np.uint64, copy=False) + keys
        keys *= _ODD
        keys ^= keys >> 29
    return keys
