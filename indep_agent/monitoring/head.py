"""A monitor's head: the stored part that holds what it keeps beside its segments."""

from dataclasses import dataclass

import msgspec

from indep_agent.frames import converted
from indep_agent.monitoring import codec
from indep_agent.monitoring.losses import Losses, StoredLosses


class Tally(msgspec.Struct):
    """What became of the rows offered."""

    counted: int = 0
    late: int = 0
    # Left out because the monitor already held all the panes, or the weight, that it can.
    overflow: int = 0
    rejected: int = 0
    # Offered while the monitor was set aside.
    missed: int = 0
    # Handed to the other parts of a spread monitor, which tally them themselves.
    handed_on: int = 0

    @property
    def total(self) -> int:
        """All the rows offered."""
        return self.counted + self.late + self.overflow + self.rejected + self.missed + self.handed_on


class _StoredTally(msgspec.Struct):
    """The stored form of a `Tally`. It is kept apart, so that a change to that cannot alter stored bytes."""

    counted: int = 0
    late: int = 0
    overflow: int = 0
    rejected: int = 0
    missed: int = 0
    handed_on: int = 0


class _StoredHead(msgspec.Struct):
    closed: int | None
    watermark: int | None
    since: int | None
    tally: _StoredTally
    # The hole that overflow has left. Older releases read and write this in place of `losses`.
    overflowed: tuple[int, int] | None = None
    losses: StoredLosses | None = None


@dataclass
class Head:
    """How far a monitor has got, and what became of its rows."""

    # The first pane that still takes rows.
    closed: int | None
    watermark: int | None
    # When it began to count.
    since: int | None
    tally: Tally
    losses: Losses
    # False if it was stored without the number of rows in each pane, so that `losses` has only the holes.
    has_pane_counts: bool = True

    def to_bytes(self) -> bytes:
        """Its stored form."""
        tally, losses = converted(self.tally, _StoredTally), converted(self.losses, StoredLosses)
        overflowed = self.losses.holes.get("overflow")
        return codec.pack(_StoredHead(self.closed, self.watermark, self.since, tally, overflowed, losses))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Head":
        """The head that this or an earlier release stored."""
        stored = codec.unpack(data, _StoredHead, "monitor")
        if stored.losses is None:
            losses = Losses(holes={"overflow": stored.overflowed} if stored.overflowed else {})
        else:
            losses = converted(stored.losses, Losses)
        tally = converted(stored.tally, Tally)
        return cls(stored.closed, stored.watermark, stored.since, tally, losses, stored.losses is not None)
