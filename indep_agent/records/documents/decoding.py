"""The boundary with the formats: a decoder takes a `RawBatch` and gives `Documents`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol, cast

import numpy as np

from indep_agent.data.columns import Ints, Mask
from indep_agent.records.documents.values import PythonValues, RowValues
from indep_agent.records.rejections import MAX_RECORD_BYTES, Rejection, Unusable, too_large


class RawBatch:
    """The bytes of some records, from a topic or a file.

    A parser of single records reads `values`. One that works on arrays or in compiled code reads `buffer`,
    in which record `i` starts at `offsets[i]` and has `sizes[i]` bytes. A line break follows each record,
    and eight spare bytes follow the last.
    """

    def __init__(self, values: Sequence[bytes], positions: Ints, sizes: Ints | None = None) -> None:
        """`positions` rise, and give each record's place in the input."""
        self.values, self.positions = values, positions
        self.sizes = np.fromiter(map(len, values), np.int64, len(values)) if sizes is None else sizes

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def buffer(self) -> bytes:
        """All the records, end to end."""
        return b"\n".join([*self.values, bytes(8)])

    @cached_property
    def offsets(self) -> Ints:
        """Where each record starts in `buffer`, and then where the spare bytes do."""
        return np.concatenate([[0], np.cumsum(self.sizes + 1)])

    def only(self, rows: Mask | Ints) -> "RawBatch":
        """Some of the records, in the same order."""
        if len(kept := np.arange(len(self))[rows]) == len(self):
            return self
        values = list(map(self.values.__getitem__, kept.tolist()))
        return RawBatch(values, self.positions[kept], self.sizes[kept])

    def without(self, positions: list[int] | Ints) -> "RawBatch":
        """The records other than those at some positions."""
        return self.only(~np.isin(self.positions, positions)) if len(positions) else self

    def split(self, size: int) -> Iterator["RawBatch"]:
        """The records in consecutive parts of about so many bytes."""
        if self.offsets[-1] <= size:
            yield self
            return
        cuts = np.flatnonzero(np.diff(self.offsets[1:] // size)) + 1
        for part in (slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(self)])):
            yield RawBatch(self.values[part], self.positions[part], self.sizes[part])


@dataclass
class Documents:
    """The documents that some records gave, and what became of the records that gave none."""

    values: RowValues
    # For each document, the place in the input of the record that it came from.
    positions: Ints
    rejected: list[Rejection] = field(default_factory=list)
    # Tombstones, and other records that hold no document.
    skipped: int = 0


class Decoder(Protocol):
    """Reads one format. It is made for some names, and may leave out whatever is not on the way to them."""

    def decode(self, raw: RawBatch) -> Documents:
        """The documents in some records. A record that it cannot read is rejected, and costs no other."""


def decode_values(
    decoder: Decoder, values: Sequence[bytes | None], faults: Mapping[int, Unusable] = {}
) -> Documents:
    """Decode records as they came. Tombstones are skipped, and oversized records and `faults` rejected."""
    try:
        raw = RawBatch(cast(Sequence[bytes], values), np.arange(len(values)))
    except TypeError:
        positions = np.flatnonzero([value is not None for value in values])
        raw = RawBatch([value for value in values if value is not None], positions)
    skipped = len(values) - len(raw)
    faults = {at: problem for at, problem in faults.items() if values[at] is not None}
    faults |= {at: too_large() for at in raw.positions[raw.sizes > MAX_RECORD_BYTES].tolist()}
    documents = decoder.decode(raw.without(list(faults)))
    documents.rejected += [problem.at(position) for position, problem in faults.items()]
    documents.skipped += skipped
    return documents


class Several(list[Any]):
    """The documents of a record that holds many. One that cannot be read is there as an `Unusable`."""


def decode_each(
    raw: RawBatch, decode: Callable[[bytes], Any], as_values: Callable[[list[Any]], RowValues] = PythonValues
) -> Documents:
    """Decode records one by one. `decode` returns a document or `Several`, or raises `Unusable`."""
    items: list[Any] = []
    unusual: list[int] = []
    for value in raw.values:
        try:
            if type(item := decode(value)) is Several:
                unusual.append(len(items))
        except Unusable as problem:
            item = problem.kept()
            unusual.append(len(items))
        items.append(item)
    return documents_of(raw, items, unusual, as_values)


def documents_of(
    raw: RawBatch, results: list[Any], unusual: Sequence[int], as_values: Callable[[list[Any]], RowValues]
) -> Documents:
    """Documents from a result for each record. Those at the rows `unusual` may be `Several` or `Unusable`."""
    if not unusual:
        return Documents(as_values(results), raw.positions)
    items: list[Any] = []
    counts = np.ones(len(results), np.int64)
    rejected, skipped, start = [], 0, 0
    for row in unusual:
        result, position = results[row], int(raw.positions[row])
        items += results[start:row]
        before, start = len(items), row + 1
        skipped += type(result) is Several and not result
        for number, part in enumerate(result if type(result) is Several else [result], 1):
            if isinstance(part, Unusable):
                which = f"record {number}: " if type(result) is Several else ""
                rejected.append(Rejection(position, part.reason, which + part.detail))
            else:
                items.append(part)
        counts[row] = len(items) - before
    items += results[start:]
    return Documents(as_values(items), np.repeat(raw.positions, counts), rejected, skipped)
