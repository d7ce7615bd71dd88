"""A sample of the values of a field that should not repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from indep_agent.data.columns import MISSING_HASH, Hashes, Ints

SAMPLE_SIZE = 1_024


@dataclass(frozen=True)
class IdSample:
    """The values with the lowest hashes, and how many records had each.

    A value is in the sample with all of its records or with none, so the share of repeats in the sample
    estimates that in the stream.
    """

    hashes: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    counts: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of(cls, hashes: Hashes, counts: Ints) -> "IdSample":
        """The sample of some records. A count of -1 deletes one. The missing value is left out."""
        distinct, groups = np.unique(hashes, return_inverse=True)
        kept = np.flatnonzero(distinct != MISSING_HASH)[:SAMPLE_SIZE]
        return cls(distinct[kept], np.bincount(groups, counts, len(distinct))[kept].astype(np.int64))

    @classmethod
    def merged(cls, parts: Sequence["IdSample"]) -> "IdSample":
        """The sample of all their records."""
        if len(parts := [part for part in parts if len(part.hashes)]) < 2:
            return parts[0] if parts else cls()
        return cls.of(np.concatenate([p.hashes for p in parts]), np.concatenate([p.counts for p in parts]))
