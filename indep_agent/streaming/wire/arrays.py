"""The arrays inside a block, as compact bytes."""

import struct
from functools import lru_cache
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from indep_agent.data.columns import Codes, Column, Dictionary, Floats, Ints, Mask
from indep_agent.data.record_fields import FieldValues, ValueType
from indep_agent.streaming.wire.framing import compress, decompress

_BASE_AND_WIDTH = struct.Struct("<qB")
_SIZE = struct.Struct("<I")


class Origins(NamedTuple):
    """The source partition and offset of each row."""

    partitions: Ints
    offsets: Ints


def pack_ints(values: NDArray[np.integer]) -> bytes:
    """Integers as distances from the lowest, in the fewest bytes that hold them."""
    base, top = (int(values.min()), int(values.max())) if len(values) else (0, 0)
    width = np.min_scalar_type(top - base).itemsize
    narrow = (values - base if base else values).astype(f"<u{width}")
    return _BASE_AND_WIDTH.pack(base, width) + compress(narrow.tobytes())


def unpack_ints(packed: bytes) -> Ints:
    """What `pack_ints` was given."""
    base, width = _BASE_AND_WIDTH.unpack_from(packed)
    values = np.frombuffer(decompress(packed[_BASE_AND_WIDTH.size :]), f"<u{width}").astype(np.int64)
    if base:
        values += base
    return values


def unpack_codes(packed: bytes) -> Codes:
    """The same for a column's codes, which are left as narrow as they came."""
    base, width = _BASE_AND_WIDTH.unpack_from(packed)
    if base or width > 2:
        return unpack_ints(packed)
    return np.frombuffer(decompress(packed[_BASE_AND_WIDTH.size :]), f"<u{width}")


def pack_floats(values: Floats) -> bytes:
    """Floats, compressed."""
    return compress(values.astype("<f8").tobytes())


def unpack_floats(packed: bytes) -> Floats:
    """What `pack_floats` was given."""
    return np.frombuffer(decompress(packed), "<f8")


def pack_origins(origins: Origins) -> bytes:
    """Origins as runs of consecutive offsets, of which a fetch gives few."""
    partitions, offsets = origins
    continues = (np.diff(offsets) == 1) & (partitions[1:] == partitions[:-1])
    firsts = np.flatnonzero(np.concatenate([[len(offsets) > 0], ~continues]))
    return _join(
        pack_ints(partitions[firsts]),
        _join(pack_ints(offsets[firsts]), pack_ints(np.diff(firsts, append=len(offsets)))),
    )


def unpack_origins(packed: bytes) -> Origins:
    """What `pack_origins` was given."""
    partitions, rest = _part(packed)
    offsets, lengths = map(unpack_ints, _part(rest))
    firsts = np.cumsum(lengths) - lengths
    return Origins(
        np.repeat(unpack_ints(partitions), lengths),
        np.repeat(offsets - firsts, lengths) + np.arange(lengths.sum()),
    )


def pack_labels(labels: pa.StringArray) -> bytes:
    """Labels as the length of each, -1 for the missing value, and then their UTF-8."""
    if not len(labels):
        return _join(pack_ints(np.empty(0, np.int64)), compress(b""))
    if labels.null_count:
        # This leaves no stray bytes under a null.
        labels = labels.take(np.arange(len(labels)))
    _, offsets, text = labels.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(labels) + 1, 4 * labels.offset)
    lengths = np.diff(bounds)
    if labels.null_count:
        lengths[labels.is_null().to_numpy(zero_copy_only=False)] = -1
    return _join(pack_ints(lengths), compress(memoryview(text or b"")[bounds[0] : bounds[-1]]))


# The shards of one worker get the same dictionaries, and a dictionary remembers its hashes.
@lru_cache(maxsize=32)
def unpack_labels(packed: bytes) -> Dictionary:
    """The dictionary of what `pack_labels` was given."""
    packed_lengths, text = _part(packed)
    lengths = unpack_ints(packed_lengths)
    bounds = np.concatenate([[0], np.cumsum(np.maximum(lengths, 0))]).astype(np.int32)
    present = pa.py_buffer(np.packbits(lengths >= 0, bitorder="little"))
    return Dictionary(
        pa.StringArray.from_buffers(
            len(lengths), pa.py_buffer(bounds), pa.py_buffer(decompress(text)), present
        )
    )


class _PackedField(msgspec.Struct, array_like=True):
    types: bytes
    # Only those of the rows that have one: as integers if all are whole, or else as floats.
    integers: bytes | None = None
    floats: bytes | None = None
    # Codes and labels.
    labels: tuple[bytes, bytes] | None = None


def pack_field(values: FieldValues) -> bytes:
    """The values of one field of whole records."""
    packed = _PackedField(pack_ints(values.types))
    if values.numbers is not None and len(numbers := values.numbers[_has_number(values.types)]):
        if np.array_equal(integers := numbers.astype(np.int64), numbers):
            packed.integers = pack_ints(integers)
        else:
            packed.floats = pack_floats(numbers)
    if values.labels is not None:
        column = values.labels.compacted()
        if (labels := column.dictionary.labels).null_count < len(labels):
            packed.labels = pack_ints(column.codes), pack_labels(labels)
    return msgspec.msgpack.encode(packed)


def unpack_field(data: bytes) -> FieldValues:
    """What `pack_field` was given."""
    packed = msgspec.msgpack.decode(data, type=_PackedField)
    types, numbers, labels = unpack_codes(packed.types).astype(np.uint8), None, None
    if some := packed.integers or packed.floats:
        numbers = np.full(len(types), np.nan)
        numbers[_has_number(types)] = unpack_ints(some) if packed.integers else unpack_floats(some)
    if packed.labels:
        labels = Column(unpack_codes(packed.labels[0]), unpack_labels(packed.labels[1]))
    return FieldValues(types, numbers, labels)


def _has_number(types: NDArray[np.uint8]) -> Mask:
    return (types == ValueType.NUMBER) | (types == ValueType.LIST)


def _join(first: bytes, second: bytes) -> bytes:
    return _SIZE.pack(len(first)) + first + second


def _part(joined: bytes) -> tuple[bytes, bytes]:
    cut = _SIZE.size + _SIZE.unpack_from(joined)[0]
    return joined[_SIZE.size : cut], joined[cut:]
