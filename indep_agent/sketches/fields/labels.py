"""The text of each field's commonest values. Keys hold only hashes, and messages need the words."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Floats, Hashes
from indep_agent.sketches.fields.keys import BUCKETS

# Enough for every value that a pair table of the default size keeps apart.
MAX_LABELS = 2_048


@dataclass(frozen=True)
class Labels:
    """Labels by their `lasting_keys`, with their fields' name hashes and their counts.

    A label that was dropped for lack of room loses its count, so counts are lower bounds.
    """

    keys: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    owners: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    counts: Floats = field(default_factory=lambda: np.empty(0))
    texts: pa.StringArray = field(default_factory=lambda: pa.array([], pa.string()))

    @classmethod
    def merged(cls, parts: Sequence["Labels"], most: int = MAX_LABELS) -> "Labels":
        """The labels of all the parts, by rising key.

        If they are too many, each field keeps its commonest.
        """
        keys, firsts, groups = np.unique(
            np.concatenate([part.keys for part in parts]), return_index=True, return_inverse=True
        )
        counts = np.bincount(groups, np.concatenate([part.counts for part in parts]), len(keys)).astype(float)
        owners = np.concatenate([part.owners for part in parts])[firsts]
        if len(keys) > most:
            order = np.lexsort((-counts, owners))
            ranks = np.empty(len(keys), np.int64)
            ranks[order] = np.arange(len(keys)) - owners[order].searchsorted(owners[order])
            kept = ranks < max(np.partition(ranks, most)[most], BUCKETS)
            keys, firsts, counts, owners = keys[kept], firsts[kept], counts[kept], owners[kept]
        return cls(keys, owners, counts, pa.concat_arrays([part.texts for part in parts]).take(firsts))

    def only(self, kept: np.ndarray) -> "Labels":
        """Those at some places."""
        return Labels(self.keys[kept], self.owners[kept], self.counts[kept], self.texts.take(kept))

    def text_of(self, key: int) -> str | None:
        """The label with a key, if it is held."""
        found = np.flatnonzero(self.keys == np.uint64(key))
        return self.texts[found[0]].as_py() if len(found) else None
