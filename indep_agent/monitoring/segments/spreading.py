"""`spread`: a monitor's segments divided among parts, each on a shard of its own.

Part 0 is offered every row. It decides all that involves more than one segment: which rows are late, the
quantile bins, which values are pooled, and when windows close. The other parts follow its orders.
"""

from dataclasses import dataclass, replace

import msgspec
import numpy as np
import xxhash

from indep_agent.data.columns import Column
from indep_agent.data.rows import Rows
from indep_agent.monitoring import codec
from indep_agent.monitoring.losses import Losses
from indep_agent.monitoring.partitioning import Seating


@dataclass(frozen=True)
class Closing:
    """An order to close the windows that end by the start of a pane, with what they are known to lack."""

    # None closes nothing, and only brings the losses up to date.
    through: int | None
    losses: Losses
    # The event time up to which the steps of the first open window are complete, and can be judged.
    settled: int | None = None


# Rows are binned, on time, and have their segment's name in place of the value of `by`.
Order = Rows | Closing


def part_of(segment: str | None, parts: int) -> int:
    """The part that holds a segment. Stored state depends on this, so it can never change."""
    return 0 if segment is None or parts == 1 else xxhash.xxh3_64_intdigest(segment.encode()) % parts


class _Stored(msgspec.Struct):
    """The stored form of a dispatch."""

    sent: dict[int, int]
    outbox: list[tuple[int, bytes]]


class Dispatch:
    """Collects the orders of part 0 for the others, and keeps the messages made of them until they are sent.

    Those are stored with the state and sent only afterwards, so no part is ever ahead of a checkpoint.
    """

    def __init__(self, parts: int) -> None:
        self.parts = parts
        self._orders: dict[int, list[Order]] = {part: [] for part in range(1, parts)}
        # By part, the rows of all the messages so far.
        self.sent: dict[int, int] = {}
        # Each message with the shard that it is for.
        self.outbox: list[tuple[int, bytes]] = []
        # How many of the orders since the monitor was loaded have closed a window.
        self.closings = 0

    def send_rows(self, rows: Rows, seating: Seating) -> None:
        """Give each of the other parts the rows of its segments."""
        if not self._orders:
            return
        parts = np.array([part_of(name, self.parts) for name in seating.names])[seating.places]
        named = replace(rows, segment=Column.of_labels(seating.names)[seating.places])
        for part, orders in self._orders.items():
            if len(own := np.flatnonzero(parts == part)):
                orders.append(named[own])

    def send_closing(self, through: int | None, losses: Losses, settled: int | None = None) -> None:
        """Tell all of them to close their windows, or to judge the steps of the open one."""
        if self._orders:
            closing = Closing(through, losses.copy(), settled)
            self.closings += through is not None and losses.has_rows_before(through)
            for orders in self._orders.values():
                orders.append(closing)

    def take(self) -> dict[int, list[Order]]:
        """By part, the orders since the last call."""
        orders, self._orders = self._orders, {part: [] for part in self._orders}
        return orders

    def to_bytes(self) -> bytes | None:
        """Its counts and messages; None if there is only one part."""
        return codec.pack(_Stored(self.sent, self.outbox)) if self._orders else None

    def restore(self, data: bytes) -> None:
        """Take up what `to_bytes` gave."""
        stored = codec.unpack(data, _Stored, "relays")
        self.sent, self.outbox = stored.sent, stored.outbox
