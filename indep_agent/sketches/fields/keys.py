"""A value of a field as one 64-bit key. Stored state depends on this layout, so it can never change.

    8 bits    the field's place among the sorted names of its table
    3 bits    the kind of value
    53 bits   the payload: a hash of a label, or the leading bits of a number, in the order of the numbers

Sorted keys are thus grouped by field and then by kind, with numbers in rising order. Values are *pooled* by
clearing the low bits of the payload: numbers fall into ranges, and text into buckets by its hash. Coarser
pools are unions of finer ones, so two tables can always be brought to the same resolution.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import xxhash

from indep_agent.data.columns import Floats, Hashes, Ints

# The kinds. The first six are those of `ValueType`.
MISSING, NUMBER, TEXT, BOOLEAN, LIST, OBJECT, BUCKET = range(7)

PAYLOAD_BITS = 53
BUCKET_BITS = 4
BUCKETS = 2**BUCKET_BITS
# Clearing this many bits of a number leaves its sign and its power of two.
OCTAVE_SHIFT = PAYLOAD_BITS - 12
# A list counts by its length, up to this.
LONG_LIST = 5

_FIELD_SHIFT = np.uint64(PAYLOAD_BITS + 3)
_KIND_SHIFT = np.uint64(PAYLOAD_BITS)
_DROPPED_BITS = np.uint64(64 - PAYLOAD_BITS)
_PAYLOAD = np.uint64(2**PAYLOAD_BITS - 1)
_VALUE = np.uint64(2 ** (PAYLOAD_BITS + 3) - 1)
_SIGN = np.uint64(2**63)


def make_keys(fields: Ints | int, kinds: Ints | int, payloads: Hashes | int = 0) -> Hashes:
    """Keys from their three parts."""
    field, kind, payload = (np.asarray(part).astype(np.uint64) for part in (fields, kinds, payloads))
    return field << _FIELD_SHIFT | kind << _KIND_SHIFT | payload


def fields_of(keys: Hashes) -> Ints:
    """The place of each key's field."""
    return (keys >> _FIELD_SHIFT).astype(np.int64)


def kinds_of(keys: Hashes) -> Ints:
    """The kind of each key."""
    return (keys >> _KIND_SHIFT).astype(np.int64) & 7


def payloads_of(keys: Hashes) -> Hashes:
    """The payload of each key."""
    return keys & _PAYLOAD


def in_fields(keys: Hashes, fields: Ints | int) -> Hashes:
    """The same values, in the fields at these places."""
    return make_keys(fields, 0) | keys & _VALUE


def lasting_keys(keys: Hashes, names: Sequence[str]) -> Hashes:
    """A number for each value that does not depend on which other fields its table has."""
    return name_hashes(names)[fields_of(keys)] ^ keys & _VALUE


def name_hashes(names: Sequence[str]) -> Hashes:
    """A hash of each name."""
    return _name_hashes(tuple(names))


def label_payloads(hashes: Hashes) -> Hashes:
    """The payloads of labels with these hashes."""
    return hashes >> _DROPPED_BITS


def number_payloads(numbers: Floats) -> Hashes:
    """The payloads of numbers. They keep about 12 digits."""
    bits = (numbers + 0.0).view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN) >> _DROPPED_BITS


def numbers_of(payloads: Hashes) -> Floats:
    """The lowest number with each payload."""
    bits = payloads << _DROPPED_BITS
    return np.where(bits >= _SIGN, bits ^ _SIGN, ~bits).view(np.float64)


def in_buckets(keys: Hashes) -> Hashes:
    """The bucket of each key of text."""
    shift = np.uint64(PAYLOAD_BITS - BUCKET_BITS)
    return make_keys(fields_of(keys), BUCKET, payloads_of(keys) >> shift << shift)


def pooled(keys: Hashes, number_shifts: Ints, is_hashed: np.ndarray) -> Hashes:
    """The keys with some low bits of each field's numbers cleared, and hashed fields' text in buckets."""
    fields, kinds = fields_of(keys), kinds_of(keys)
    shifts = (number_shifts[fields] * (kinds == NUMBER)).astype(np.uint64)
    return np.where((kinds == TEXT) & is_hashed[fields], in_buckets(keys), keys >> shifts << shifts)


def shift_to_fit(keys: Hashes, most: int) -> int:
    """The fewest low bits to clear so that at most so many of these sorted, distinct keys remain."""
    if len(keys) <= most:
        return 0
    # Two neighbours fall together once the highest bit in which they differ is cleared.
    highest = np.frexp((keys[1:] ^ keys[:-1]).astype(np.float64))[1]
    return int(np.partition(highest, -most)[-most])


@lru_cache(maxsize=256)
def _name_hashes(names: tuple[str, ...]) -> Hashes:
    return np.array([xxhash.xxh3_64_intdigest(name.encode(errors="replace")) for name in names], np.uint64)
