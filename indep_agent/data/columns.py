"""The dictionary-encoded column that every layer passes to the next."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import xxhash
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Hashes = NDArray[np.uint64]
Mask = NDArray[np.bool_]
Codes = NDArray[np.integer]

# No label holds this byte, as it is not valid UTF-8.
_MISSING = b"\xff"
MISSING_HASH = np.uint64(xxhash.xxh3_64_intdigest(_MISSING))


class Dictionary:
    """Distinct labels, shared by every selection of a column's rows. A null label is the missing value."""

    def __init__(self, labels: pa.StringArray, hashes: Hashes | None = None) -> None:
        self.labels = labels
        if hashes is not None:
            self.hashes = hashes

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def hashes(self) -> Hashes:
        """XXH3 of each label's UTF-8. Stored sketches depend on it, so it can never change."""
        encoded = self.labels.cast(pa.binary()).to_pylist()
        if self.labels.null_count:
            encoded = [_MISSING if label is None else label for label in encoded]
        return np.fromiter(map(xxhash.xxh3_64_intdigest, encoded), np.uint64, len(encoded))

    @cached_property
    def text_bytes(self) -> int:
        """The total length of the labels."""
        return text_bytes(self.labels)

    @cached_property
    def longest(self) -> int:
        """The bytes of the longest label."""
        return int(np.diff(_offsets(self.labels)).max()) if len(self) else 0


class Column:
    """One value a row, as a position in a dictionary. The dictionary may hold labels that no row uses."""

    __slots__ = ("codes", "dictionary")

    def __init__(self, codes: Codes, dictionary: Dictionary) -> None:
        self.codes = codes
        self.dictionary = dictionary

    @classmethod
    def of_labels(cls, labels: Sequence[str | None] | pa.StringArray) -> "Column":
        """Encode text as it stands. `values.to_column` applies the rule for what a value is."""
        array = labels if isinstance(labels, pa.Array) else pa.array(labels, pa.string())
        encoded = array.dictionary_encode(null_encoding="encode")
        return cls(encoded.indices.to_numpy(), Dictionary(encoded.dictionary))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Codes | Mask | slice) -> "Column":
        return Column(self.codes[rows], self.dictionary)

    def compacted(self) -> "Column":
        """The same rows, with only the labels that they use, in the dictionary's order."""
        is_used = np.zeros(len(self.dictionary), bool)
        is_used[self.codes] = True
        if is_used.all():
            return self
        used = np.flatnonzero(is_used)
        # Only the used places are written or read, so a few rows cost little however large the dictionary.
        new_codes = np.empty(len(is_used), np.int64)
        new_codes[used] = np.arange(len(used))
        return Column(new_codes[self.codes], Dictionary(self.dictionary.labels.take(used)))

    def to_list(self) -> list[str | None]:
        """Each row's label."""
        return self.dictionary.labels.take(self.codes).to_pylist()


def mask_of(flags: pa.BooleanArray) -> Mask:
    """Arrow's booleans as numpy's. Null counts as false."""
    return (flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False)


def text_bytes(labels: pa.StringArray) -> int:
    """The total length of the labels."""
    if not len(labels):
        return 0
    offsets = _offsets(labels)
    return int(offsets[-1] - offsets[0])


def _offsets(labels: pa.StringArray) -> NDArray[np.int32]:
    return np.frombuffer(labels.buffers()[1], np.int32, len(labels) + 1, 4 * labels.offset)
