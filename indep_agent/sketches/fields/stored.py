"""The stored form of a sketch of fields: MessagePack under zstd. The structs' field names are the format."""

from collections.abc import Mapping
from typing import Self

import msgspec
import numpy as np
import pyarrow as pa

from indep_agent.sketches.fields.coded_rows import CodedRows
from indep_agent.sketches.fields.labels import Labels
from indep_agent.sketches.fields.pair_table import PairTable
from indep_agent.sketches.fields.repeats import IdSample

# A step's number, its tables and rows, and its sample.
Steps = list[tuple[int, list[PairTable | CodedRows], IdSample]]

_ZSTD = pa.Codec("zstd", 1)


class Packed(msgspec.Struct, array_like=True):
    """A flat array, compressed.

    The first bytes of all its numbers come first, and so on, which packs best.
    """

    type: str
    length: int
    data: bytes

    @classmethod
    def of(cls, numbers: np.ndarray) -> Self:
        flat = np.ascontiguousarray(numbers, numbers.dtype.newbyteorder("<")).ravel()
        planes = flat.view(np.uint8).reshape(-1, flat.itemsize).T.tobytes()
        return cls(flat.dtype.str, len(flat), _ZSTD.compress(planes, asbytes=True))

    def numbers(self) -> np.ndarray:
        """What `of` was given, as one dimension."""
        size = np.dtype(self.type).itemsize
        planes = np.frombuffer(_ZSTD.decompress(self.data, self.length * size), np.uint8).reshape(size, -1)
        return np.ascontiguousarray(planes.T).view(self.type).ravel()


class StoredTable(msgspec.Struct, tag="table"):
    """A `PairTable`, with the upper triangle of its counts."""

    names: tuple[str, ...]
    keys: Packed
    counts: Packed
    total: int | float
    number_shifts: list[int]
    is_hashed: list[bool]


class StoredLabels(msgspec.Struct):
    """Some `Labels`."""

    keys: Packed
    owners: Packed
    counts: Packed
    texts: Packed


class _StoredRows(msgspec.Struct, tag="rows"):
    names: tuple[str, ...]
    length: int
    keys: Packed
    codes: Packed
    weights: Packed | None


class _StoredStep(msgspec.Struct):
    number: int
    parts: list[StoredTable | _StoredRows]
    id_hashes: Packed
    id_counts: Packed


class _StoredSketch(msgspec.Struct):
    memory: int
    steps: list[_StoredStep]
    labels: StoredLabels
    left_out: dict[str, str]


def store_table(table: PairTable) -> StoredTable:
    """A table's stored form."""
    counts = Packed.of(table.counts[_upper(len(table.keys))])
    shifts, is_hashed = table.number_shifts.tolist(), table.is_hashed.tolist()
    return StoredTable(table.names, Packed.of(table.keys), counts, table.total, shifts, is_hashed)


def load_table(stored: StoredTable) -> PairTable:
    """What `store_table` was given."""
    keys, upper = stored.keys.numbers(), stored.counts.numbers()
    counts, is_upper = np.empty((len(keys), len(keys)), upper.dtype), _upper(len(keys))
    counts[is_upper] = counts.T[is_upper] = upper
    shifts, is_hashed = np.array(stored.number_shifts, np.int64), np.array(stored.is_hashed, bool)
    return PairTable(stored.names, keys, counts, stored.total, shifts, is_hashed)


def store_labels(labels: Labels) -> StoredLabels:
    """The stored form of some labels."""
    texts = np.frombuffer(msgspec.msgpack.encode(labels.texts.to_pylist()), np.uint8)
    return StoredLabels(
        Packed.of(labels.keys), Packed.of(labels.owners), Packed.of(labels.counts), Packed.of(texts)
    )


def load_labels(stored: StoredLabels) -> Labels:
    """What `store_labels` was given."""
    texts = pa.array(msgspec.msgpack.decode(stored.texts.numbers().tobytes()), pa.string())
    return Labels(stored.keys.numbers(), stored.owners.numbers(), stored.counts.numbers(), texts)


def pack(memory: int, steps: Steps, labels: Labels, left_out: Mapping[str, str]) -> bytes:
    """A sketch's payload."""
    stored = [
        _StoredStep(number, list(map(_store_part, parts)), Packed.of(ids.hashes), Packed.of(ids.counts))
        for number, parts, ids in steps
    ]
    sketch = _StoredSketch(memory, stored, store_labels(labels), dict(left_out))
    return msgspec.msgpack.encode(sketch, order="deterministic")


def unpack(payload: bytes) -> tuple[int, Steps, Labels, dict[str, str]]:
    """What `pack` was given. Raises ValueError if the payload is not a sketch's."""
    stored = msgspec.msgpack.decode(payload, type=_StoredSketch)
    steps = [
        (
            step.number,
            list(map(_load_part, step.parts)),
            IdSample(step.id_hashes.numbers(), step.id_counts.numbers()),
        )
        for step in stored.steps
    ]
    return stored.memory, steps, load_labels(stored.labels), stored.left_out


def _store_part(part: PairTable | CodedRows) -> StoredTable | _StoredRows:
    if isinstance(part, PairTable):
        return store_table(part)
    weights = None if part.weights is None else Packed.of(part.weights)
    return _StoredRows(part.names, len(part), Packed.of(part.keys), Packed.of(part.codes), weights)


def _load_part(part: StoredTable | _StoredRows) -> PairTable | CodedRows:
    if isinstance(part, StoredTable):
        return load_table(part)
    codes = part.codes.numbers().reshape(len(part.names), part.length)
    return CodedRows(part.names, part.keys.numbers(), codes, part.weights.numbers() if part.weights else None)


def _upper(size: int) -> np.ndarray:
    return ~np.tri(size, k=-1, dtype=bool)
