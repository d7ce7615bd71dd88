"""Whole records, with each value as a place in a list of keys."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from indep_agent.data.columns import Codes, Hashes, Ints
from indep_agent.sketches.fields import keys as key


@dataclass(frozen=True)
class CodedRows:
    """Some records. `codes` has a row for each name and a column for each record, with -1 for no value."""

    names: tuple[str, ...]
    # Sorted and distinct.
    keys: Hashes
    codes: NDArray[np.int32]
    weights: Ints | None

    def __len__(self) -> int:
        return self.codes.shape[1]

    @property
    def total(self) -> int:
        """The sum of the weights."""
        return len(self) if self.weights is None else int(self.weights.sum())

    @property
    def nbytes(self) -> int:
        """About the memory that it takes."""
        return self.keys.nbytes + self.codes.nbytes + 8 * len(self)

    def only(self, rows: Codes | slice) -> tuple["CodedRows", Ints, Ints]:
        """Some of the records, with only the keys and fields that they use.

        Also returns the places here of those keys, and how many of the records have each.
        """
        codes = self.codes[:, rows]
        if 8 * codes.size < len(self.keys):
            used, counts = np.unique(codes[codes >= 0].astype(np.int64), return_counts=True)
        else:
            counts = np.bincount(codes.ravel() + 1, minlength=len(self.keys) + 1)[1:]
            used = counts.nonzero()[0]
            counts = counts[used]
        renumbered = np.empty(len(self.keys) + 1, np.int32)
        renumbered[used], renumbered[-1] = np.arange(len(used)), -1
        fields, places = np.unique(key.fields_of(self.keys[used]), return_inverse=True)
        names = tuple(self.names[at] for at in fields.tolist())
        weights = None if self.weights is None else self.weights[rows]
        return (
            CodedRows(names, key.in_fields(self.keys[used], places), renumbered[codes[fields]], weights),
            used,
            counts,
        )
