"""A summary as bytes, as few as can be, to leave room for entries. docs/method/sketch.md gives the layout."""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Hashes, Ints
from indep_agent.sketches.grouping import KEY_LIMIT, row_keys, split_keys
from indep_agent.sketches.sampled.summary import Summary, Values, no_debts

HASH_BYTES = 8
_WIDTHS = (1, 2, 4, 8)


class Extent(NamedTuple):
    """How much a summary holds."""

    cells: int
    values: int
    text_bytes: int


def pack(summary: Summary) -> bytes:
    """The bytes of a summary."""
    thresholds = [*(values.threshold for values in summary.values), *summary.thresholds]
    pieces = [_header(len(summary.values)).pack(*summary.sizes, len(summary.counts), *thresholds)]
    pieces += [values.hashes.astype("<u8", copy=False).tobytes() for values in summary.values]
    pieces += map(_pack_numbers, _numbers(summary))
    for values in summary.values:
        lengths = label_lengths(values.labels)
        labelled = np.flatnonzero(lengths >= 0)
        pieces += [np.packbits(lengths >= 0).tobytes(), _pack_numbers(lengths.take(labelled))]
        text = values.labels.take(labelled).buffers()[2]
        pieces.append(text[: int(lengths.take(labelled).sum())].to_pybytes())
    return b"".join(pieces)


def unpack(data: bytes, k: int, seed: int) -> Summary:
    """The summary that `pack` wrote. Raises ValueError if the bytes are damaged."""
    reader = _Reader(data)
    header = _header(k).unpack(reader.take(_header(k).size))
    sizes, cell_count, thresholds = header[:k], header[k], header[k + 1 :]
    hashes = [reader.hashes(size) for size in sizes]
    tallies = [(_signed(reader.numbers(size)), reader.numbers(size)) for size in sizes]
    leading = _leading_columns(sizes)
    cells = split_keys(np.cumsum(reader.numbers(cell_count)), sizes[:leading])
    cells += [reader.numbers(cell_count) for _ in sizes[leading:]]
    counts, debts = _signed(reader.numbers(cell_count)), reader.numbers(cell_count)
    values = tuple(Values(hashes[j], reader.labels(sizes[j]), *tallies[j], thresholds[j]) for j in range(k))
    if reader.position != len(data):
        raise ValueError("bytes are left over at its end")
    return Summary(seed, values, tuple(cells), counts, debts, thresholds[k:])


def size_without_labels(summary: Summary) -> int:
    """`len(pack(summary))` if it had no labels. Each label adds at most `label_costs`."""
    per_column = sum(HASH_BYTES * size + math.ceil(size / 8) + 1 for size in summary.sizes)
    numbers = sum(1 + _best_width(array)[1] for array in _numbers(summary))
    return _header(len(summary.values)).size + per_column + numbers


def size_at_most(k: int, extents: Sequence[Extent]) -> int:
    """A bound on the packed size of the sum of exact summaries."""
    cells, values, text = map(sum, zip(*extents, strict=True))
    return _header(k).size + 8 * (k + 1) + cells * (8 + 4 * k) + values * (HASH_BYTES + 18) + text


def label_lengths(labels: pa.StringArray) -> Ints:
    """In bytes; -1 where there is no label."""
    return pc.binary_length(labels).fill_null(-1).to_numpy().astype(np.int64)


def label_costs(lengths: Ints) -> Ints:
    """The most bytes that a label of each length adds."""
    return lengths + np.where(lengths < 255, 1, 9)


def _header(k: int) -> struct.Struct:
    return struct.Struct(f"<{k + 1}I{2 * k + 1}d")


def _leading_columns(sizes: Sequence[int]) -> int:
    """How many columns fit together in one key."""
    return max(count for count in range(1, len(sizes) + 1) if math.prod(sizes[:count]) < KEY_LIMIT)


def _numbers(summary: Summary) -> Iterator[Ints]:
    for values in summary.values:
        yield _unsigned(values.counts)
        yield values.debts
    leading = _leading_columns(summary.sizes)
    keys = row_keys(summary.cells[:leading], summary.sizes[:leading])
    keys[1:] -= keys[:-1].copy()
    yield keys
    yield from (positions.astype(np.int64, copy=False) for positions in summary.cells[leading:])
    yield _unsigned(summary.counts)
    yield summary.debts


def _unsigned(counts: Ints) -> Ints:
    """Zigzag: 0, -1, 1, -2 become 0, 1, 2, 3."""
    return (counts << 1) ^ (counts >> 63)


def _signed(numbers: Ints) -> Ints:
    return (numbers >> 1) ^ -(numbers & 1)


def _escape(width: int) -> int:
    return min(256**width, KEY_LIMIT) - 1


def _best_width(numbers: Ints) -> tuple[int, int]:
    """The width that packs these numbers smallest, and the bytes that it takes."""
    largest = int(numbers.max(initial=0))
    if largest == 0:
        return 0, 0
    sizes = {}
    for width in _WIDTHS:
        escapes = int(np.count_nonzero(numbers >= _escape(width))) if largest >= _escape(width) else 0
        sizes[width] = width * len(numbers) + 8 * escapes
    return min(sizes.items(), key=lambda item: item[1])


def _pack_numbers(numbers: Ints) -> bytes:
    """A width, the numbers at that width, then in full those too large for it. Width 0 stands for zeros."""
    width, size = _best_width(numbers)
    if width == 0:
        return b"\0"
    if size == width * len(numbers):
        return bytes([width]) + numbers.astype(f"<u{width}").tobytes()
    narrow = np.minimum(numbers, _escape(width)).astype(f"<u{width}")
    return bytes([width]) + narrow.tobytes() + numbers[narrow == _escape(width)].astype("<i8").tobytes()


class _Reader:
    """Reads the lists of a packed summary in order."""

    def __init__(self, data: bytes) -> None:
        self._data = memoryview(data)
        self.position = 0

    def take(self, size: int) -> memoryview:
        """The next so many bytes."""
        start, self.position = self.position, self.position + size
        if size < 0 or self.position > len(self._data):
            raise ValueError("it is cut short")
        return self._data[start : self.position]

    def hashes(self, count: int) -> Hashes:
        """The next so many hashes."""
        return np.frombuffer(self.take(HASH_BYTES * count), "<u8").astype(np.uint64)

    def numbers(self, count: int) -> Ints:
        """The next list of numbers."""
        width = self.take(1)[0]
        if width == 0:
            return no_debts(count)
        if width not in _WIDTHS:
            raise ValueError(f"no number is {width} bytes wide")
        narrow = np.frombuffer(self.take(width * count), f"<u{width}")
        numbers = narrow.astype(np.int64)
        escaped = np.flatnonzero(narrow == _escape(width))
        numbers[escaped] = np.frombuffer(self.take(8 * len(escaped)), "<i8")
        return numbers

    def labels(self, count: int) -> pa.StringArray:
        """The next column's labels."""
        labelled = np.unpackbits(np.frombuffer(self.take(math.ceil(count / 8)), np.uint8), count=count)
        offsets = np.zeros(count + 1, np.int32)
        offsets[1:][labelled.view(bool)] = self.numbers(int(np.count_nonzero(labelled)))
        np.cumsum(offsets, out=offsets)
        buffers = [np.packbits(labelled, bitorder="little"), offsets, bytes(self.take(int(offsets[-1])))]
        return pa.Array.from_buffers(pa.string(), count, [pa.py_buffer(buffer) for buffer in buffers])
