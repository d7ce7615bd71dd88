"""Batches that wait to be added to a summary, so that an update costs what the batch does."""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Column, Hashes, Ints
from indep_agent.sketches.grouping import split_keys, sum_by
from indep_agent.sketches.sampled.packing import Extent
from indep_agent.sketches.sampled.summary import Summary, Values, no_debts

# The dense array may grow to this many cells for each row of the batch at hand, within these limits.
_DENSE_CELLS_PER_ROW = 8
_DENSE_CELLS = range(2**10, 2**15)

_NO_HASHES: Hashes = np.empty(0, np.uint64)
_NO_LABELS = pa.nulls(0, pa.string())


class PendingRows:
    """Rows not yet in the summary: counted in a dense array while the table is small, else kept as given."""

    def __init__(self, k: int, seed: int) -> None:
        self._seed = seed
        self._parts: list[Summary] = []
        self._hashes = [_NO_HASHES] * k
        self._labels = [_NO_LABELS] * k
        self._dense: Ints = np.zeros((0,) * k, np.int64)

    def __bool__(self) -> bool:
        return bool(self._parts or self._dense.size)

    def add_rows(self, columns: Sequence[Column], weights: Ints | None) -> None:
        """Take in a batch."""
        keys = self._dense_keys(columns)
        if keys is None and self._grow(columns):
            keys = self._dense_keys(columns)
        if keys is None:
            self._parts.append(self._as_part(columns, weights))
        else:
            np.add.at(self._dense.reshape(-1), keys, 1 if weights is None else weights)

    def add_exact(self, summary: Summary) -> None:
        """Take in a summary that has dropped nothing."""
        self._parts.append(summary)

    def extent(self) -> Extent | None:
        """The most that it holds, if that is all in the dense array."""
        if self._parts:
            return None
        return Extent(self._dense.size, sum(self._dense.shape), sum(map(text_bytes, self._labels)))

    @property
    def resident_bytes(self) -> int:
        """About what it takes in memory."""
        return self._dense.nbytes + sum(map(text_bytes, self._labels)) + sum(map(unpacked_bytes, self._parts))

    def parts(self) -> list[Summary]:
        """All that it holds, as summaries to combine."""
        keys = np.flatnonzero(self._dense)
        counts = self._dense.take(keys)
        cells = split_keys(keys, self._dense.shape)
        values = [
            Values(hashes, labels, sum_by(positions, counts, len(hashes)), no_debts(len(hashes)))
            for hashes, labels, positions in zip(self._hashes, self._labels, cells, strict=True)
        ]
        return [*self._parts, Summary.whole(self._seed, values, cells, counts)]

    def _dense_keys(self, columns: Sequence[Column]) -> Ints | None:
        """Each row's place in the dense array, or None if a value has none."""
        keys = None
        stride = self._dense.size
        for column, known in zip(columns, self._hashes, strict=True):
            if len(column.dictionary) > len(known):
                return None
            hashes = column.dictionary.hashes
            positions = known.searchsorted(hashes)
            if known.take(positions, mode="clip").tobytes() != hashes.tobytes():
                return None
            stride //= len(known)
            offsets = (positions * stride).take(column.codes)
            keys = offsets if keys is None else np.add(keys, offsets, out=keys)
        return keys

    def _grow(self, columns: Sequence[Column]) -> bool:
        limit = min(max(_DENSE_CELLS_PER_ROW * len(columns[0]), _DENSE_CELLS.start), _DENSE_CELLS.stop)
        if math.prod(len(column.dictionary) for column in columns) > limit:
            return False
        unions = [
            np.unique(np.concatenate([known, column.dictionary.hashes]), return_index=True)
            for known, column in zip(self._hashes, columns, strict=True)
        ]
        shape = [len(hashes) for hashes, _ in unions]
        if math.prod(shape) > limit:
            return False
        dense = np.zeros(shape, np.int64)
        moved = []
        for j, (hashes, sources) in enumerate(unions):
            moved.append(hashes.searchsorted(self._hashes[j]))
            self._hashes[j] = hashes
            self._labels[j] = pa.concat_arrays([self._labels[j], columns[j].dictionary.labels]).take(sources)
        if self._dense.size:
            dense[np.ix_(*moved)] = self._dense
        self._dense = dense
        return True

    def _as_part(self, columns: Sequence[Column], weights: Ints | None) -> Summary:
        values = []
        for column in columns:
            size = len(column.dictionary)
            counts = sum_by(column.codes, weights, size)
            values.append(Values(column.dictionary.hashes, column.dictionary.labels, counts, no_debts(size)))
        # Copies, since the caller may reuse its arrays.
        cells = [column.codes.astype(np.min_scalar_type(len(column.dictionary))) for column in columns]
        counts = np.broadcast_to(np.int64(1), len(columns[0])) if weights is None else weights.copy()
        return Summary.whole(self._seed, values, cells, counts)


def without_spare_labels(column: Column) -> Column:
    """The column without unused labels, if it has many.

    A few rows of a large batch should neither hash its whole dictionary nor keep it alive.
    """
    return column.compacted() if len(column.dictionary) > 2 * len(column) + 64 else column


def unpacked_bytes(summary: Summary) -> int:
    """About what a summary takes in memory: a word for each of its numbers, and the labels."""
    words = len(summary.counts) * (len(summary.values) + 1) + 3 * sum(summary.sizes)
    return 8 * words + sum(text_bytes(values.labels) for values in summary.values)


def text_bytes(labels: pa.StringArray) -> int:
    """The total length of the labels."""
    if not len(labels):
        return 0
    offsets = np.frombuffer(labels.buffers()[1], np.int32, len(labels) + 1, 4 * labels.offset)
    return int(offsets[-1] - offsets[0])
