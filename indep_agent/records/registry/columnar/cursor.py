"""Reading Avro's primitives from many records at once, with one array operation for all of them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Ints, Mask
from indep_agent.records.documents.decoding import RawBatch
from indep_agent.records.registry.columnar.values import Picked

_LONGEST_VARINT = 10
_FEW_RECORDS = 128


@dataclass
class Buffer:
    """The bytes of some records, with a spare byte after each, and what all cursors over them share."""

    data: np.ndarray
    is_ascii: bool
    # How many more steps to take inside lists for only a few records. Each costs as much as for hundreds.
    patience: float
    # How many lists the cursors are inside. Outside any, the schema's size bounds the steps.
    lists: int = 0


class Cursor:
    """A place in each of some records.

    A cursor only moves forward, and no further than its `limit`, which is past the spare byte. One that meets
    anything unusual is sent there, so a record is sound if its cursor ends exactly one short of its limit.
    """

    def __init__(self, buffer: Buffer, at: Ints, limit: Ints) -> None:
        self.buffer, self._data, self.at, self._limit = buffer, buffer.data, at, limit
        self.size = len(at)

    @classmethod
    def over(cls, raw: RawBatch, start: int, patience: float) -> "Cursor":
        """At the same byte of each record."""
        limit, data = raw.offsets[1:], np.frombuffer(raw.buffer, np.uint8)
        return cls(
            Buffer(data, raw.buffer.isascii(), patience), np.minimum(raw.offsets[:-1] + start, limit), limit
        )

    def only(self, rows: Ints) -> "Cursor":
        """A cursor for some of the records. The caller copies its places back."""
        return Cursor(self.buffer, self.at[rows], self._limit[rows])

    def room(self) -> Ints:
        """How many bytes each record has left, or -1 if it has been given up."""
        return self._limit - self.at - 1

    def is_worth_a_step(self, records: int) -> bool:
        """Whether to go on with so many records, or to give them up."""
        return self.buffer.patience > 0 or not self._is_costly(records)

    def give_up(self, records: Mask | Ints) -> None:
        """Leave these records to the decoder of single ones."""
        self.at[records] = self._limit[records]

    def longs(self, within: tuple[int, int] | None = None) -> Ints:
        """A zigzag varint from each record. One outside the half-open range `within` is given up, as 0."""
        byte = self._data.take(self.at)
        step: Ints | int = 1
        if byte.max() < 0x80:
            numbers = ((byte >> 1).view(np.int8) ^ -(byte & 1).view(np.int8)).astype(np.int64)
        else:
            numbers, step = self._longer(byte)
        self._move(step)
        if within and not (within[0] <= numbers.min() and numbers.max() < within[1]):
            outside = (numbers < within[0]) | (numbers >= within[1])
            self.give_up(outside)
            numbers[outside] = 0
        return numbers

    def fixed(self, kind: str) -> np.ndarray:
        """A number of a fixed width from each record."""
        width = np.dtype(kind).itemsize
        at_any_byte: np.ndarray = np.ndarray(len(self._data) - width + 1, kind, self._data, strides=(1,))
        numbers = at_any_byte[self.at]
        self._move(width)
        return numbers

    def binaries(self, sizes: Ints | int) -> Picked:
        """So many bytes from each record."""
        return Picked(self._spans(sizes), np.arange(0, 2 * self.size, 2))

    def texts(self, sizes: Ints) -> Picked:
        """So many bytes of text from each record. It is given up unless they are UTF-8."""
        spans, places = self._spans(sizes), np.arange(0, 2 * self.size, 2)
        texts = spans.view(pa.string())
        if not self.buffer.is_ascii:
            try:
                texts.validate(full=True)
            except pa.ArrowInvalid:
                self.give_up(_not_utf8(spans.take(places)))
        return Picked(texts, places)

    def _spans(self, sizes: Ints | int) -> pa.BinaryArray:
        """The whole buffer, uncopied, as an array: each record's span, then a null that covers the gap."""
        offsets = np.empty(2 * self.size, np.int32)
        offsets[::2] = self.at
        self._move(sizes)
        offsets[1::2] = self.at
        buffers = [b"\x55" * (self.size // 4 + 1), offsets, self._data]
        return pa.Array.from_buffers(pa.binary(), 2 * self.size - 1, list(map(pa.py_buffer, buffers)))

    def _is_costly(self, records: int) -> bool:
        return self.buffer.lists > 0 and records < _FEW_RECORDS

    def _move(self, step: Ints | int) -> None:
        self.buffer.patience -= self._is_costly(self.size)
        self.at += step
        np.minimum(self.at, self._limit, out=self.at)

    def _longer(self, first: np.ndarray) -> tuple[Ints, Ints]:
        """Varints of any length, and their lengths."""
        bits, lengths = (first & 0x7F).astype(np.uint64), np.ones(self.size, np.int64)
        going: Ints | slice = slice(None)
        byte = first
        for place in range(1, _LONGEST_VARINT):
            more = byte >= 0x80
            if not more.all():
                going = np.flatnonzero(more) if isinstance(going, slice) else going[more]
                if not len(going):
                    break
            byte = self._data.take(self.at[going] + place, mode="clip")
            bits[going] |= (byte & 0x7F).astype(np.uint64) << 7 * place
            lengths[going] += 1
        else:
            # The last byte has room for one bit.
            self.give_up(np.arange(self.size)[going][byte > 1])
        return (bits >> 1).view(np.int64) ^ -(bits & 1).view(np.int64), lengths


def _not_utf8(spans: pa.BinaryArray) -> Ints:
    is_ascii = pc.string_is_ascii(spans.view(pa.string())).to_numpy(zero_copy_only=False)
    foreign = np.flatnonzero(~is_ascii)
    texts = spans.take(foreign).to_pylist()
    return foreign[np.array([text.decode(errors="ignore").encode() != text for text in texts], bool)]
