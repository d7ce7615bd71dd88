"""Sharing some records between a reader of batches and the reader of single records."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.records.documents.decoding import Documents, RawBatch, decode_each
from indep_agent.records.documents.values import Interleaved, RowValues
from indep_agent.records.rejections import RegistryUnavailable
from indep_agent.units import KIB

log = logging.getLogger(__name__)

# Fewer records are read sooner one by one.
MIN_RECORDS = 32
# A longer record gains nothing. The limit also keeps the bytes of a run within Arrow's 32-bit offsets.
MAX_BYTES = 128 * KIB

# The positions of some records that were read together, in ascending order, and their documents.
ReadTogether = tuple[Ints, RowValues]
# Reads what it can of some records, each from the same byte on.
ReadMany = Callable[[RawBatch, int], Iterable[ReadTogether]]


class SchemaReader(NamedTuple):
    """The ways to read the records of one schema. Not every schema has a reader of batches."""

    one: Callable[[bytes], Any]
    many: ReadMany | None = None

    def decode(self, raw: RawBatch) -> Documents:
        """The documents in some records. What `many` does not take is left to `one`."""
        parts = [part for part in self._together(raw) if len(part[0])]
        if not parts:
            return decode_each(raw, self.one)
        if len(parts[0][0]) == len(raw):
            return Documents(parts[0][1], raw.positions)
        rest = decode_each(raw.without(np.concatenate([positions for positions, _ in parts])), self.one)
        parts.append((rest.positions, rest.values))
        positions = np.concatenate([own for own, _ in parts])
        order = positions.argsort(kind="stable")
        values = Interleaved([own for _, own in parts], order)
        return Documents(values, positions[order], rest.rejected, rest.skipped)

    def _together(self, raw: RawBatch) -> list[ReadTogether]:
        suitable = raw.without(raw.positions[raw.sizes > MAX_BYTES])
        if self.many is None or len(suitable) < MIN_RECORDS:
            return []
        try:
            return list(self.many(suitable, 0))
        except RegistryUnavailable:
            raise
        except Exception as error:
            # The same records would come again after a restart, so a fault here must cost only speed.
            _warn_once(repr(error)[:200])
            return []


@lru_cache(maxsize=64)
def _warn_once(error: str) -> None:
    log.warning("Some records are read one by one, as reading them together failed: %s", error)


def grouped(keys: list[bytes], raw: RawBatch) -> Iterator[tuple[bytes, RawBatch]]:
    """Each key that enough records share, with those records."""
    if keys.count(keys[0]) == len(keys):
        yield keys[0], raw
        return
    groups = defaultdict(list)
    for row, key in enumerate(keys):
        groups[key].append(row)
    yield from ((key, raw.only(np.array(rows))) for key, rows in groups.items() if len(rows) >= MIN_RECORDS)
