"""What the events of a change stream say of themselves, beside their rows."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from enum import IntEnum, IntFlag
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from indep_agent.data.columns import Hashes, Ints, Mask


class Phase(IntEnum):
    """How an event came about."""

    STREAMED = 0
    # A row of a snapshot: the first of its table, one in the middle, its table's last, and the very last.
    FIRST = 1
    READ = 2
    TABLE_END = 3
    END = 4
    # A row of a snapshot that runs beside the stream, and has no last row.
    INCREMENTAL = 5
    # A flattened row of some snapshot.
    UNMARKED = 6


class Trait(IntFlag):
    """What is notable about an event."""

    # It has an old row, which is whole or is blank but for its key.
    WHOLE_BEFORE = 1
    BLANK_BEFORE = 2
    # The row that it adds could pass for a blank one.
    BLANK_AFTER = 4
    # The rest make estimates wrong.
    NO_BEFORE = 8
    PARTIAL_BEFORE = 16
    TRUNCATE = 32
    FLATTENED = 64
    READ_AGAIN = 128


@dataclass
class Changes:
    """Some events in the order that they came, with an entry for each in every array."""

    # The place in the input of the record that it came in.
    positions: Ints
    phases: Ints
    traits: Ints
    # Digests of its connector and table, and of its position in the log. The second is 0 if it gives none.
    tables: Hashes
    places: Hashes
    # Which of the logs of its database it is in, from 0.
    threads: Hashes
    # A digest of its operation and of enough of its rows to tell it from others at that position.
    contents: Hashes
    # When the database made the change, and when the connector sent it, in epoch milliseconds or 0.
    made: Ints
    sent: Ints
    # The latter in microseconds, or 0. Only a copy of a message has the same as it.
    stamps: Ints
    # A function that gives the whole event, which is seldom needed, and what to call it with.
    readers: NDArray[Any]
    indexes: Ints

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, events: Ints | Mask | slice) -> "Changes":
        return Changes(*(getattr(self, each.name)[events] for each in fields(self)))

    @cached_property
    def flaws(self) -> dict[Trait, Ints]:
        """The positions of the records with each flaw. Look for repeats first, as that adds to the traits."""
        present = int(np.bitwise_or.reduce(self.traits))
        flaws = (trait for trait in Trait if trait >= Trait.NO_BEFORE and present & trait)
        return {flaw: self.positions[self.traits & flaw != 0] for flaw in flaws}

    def source_of(self, event: int) -> Any:
        """One event's `source`."""
        return self.readers[event](int(self.indexes[event])).get("source")

    @classmethod
    def unplaced(cls, positions: Ints, phases: Ints, traits: Ints) -> "Changes":
        """Events that name no table, position or time."""
        none = np.zeros(len(positions), np.int64)
        digests, readers = none.view(np.uint64), np.full(len(none), lambda _: {}, object)
        return cls(
            positions, phases, traits, digests, digests, digests, digests, none, none, none, readers, none
        )

    @classmethod
    def joined(cls, runs: Iterable[tuple[int, "Changes | None"]]) -> "Changes | None":
        """The events of several runs of records, each given with the position of its first record."""
        parts = [replace(run, positions=run.positions + start) for start, run in runs if run is not None]
        if not parts:
            return None
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))
