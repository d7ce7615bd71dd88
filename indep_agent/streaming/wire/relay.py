"""The relay: a message of the updates topic from part 0 of a spread monitor to one of its other parts."""

from collections.abc import Iterator

import msgspec

from indep_agent.data.columns import Column
from indep_agent.data.record_fields import RecordFields
from indep_agent.data.rows import Rows
from indep_agent.frames import Frame, converted
from indep_agent.monitoring.losses import Losses, StoredLosses
from indep_agent.monitoring.segments.spreading import Closing, Order
from indep_agent.streaming.wire import arrays
from indep_agent.streaming.wire.framing import compress, decompress
from indep_agent.units import SECOND

# Version 2 adds the fields of whole records. Only a relay that has some is written in it.
_FRAME = Frame(version=2, magic=b"INDR", checksum="before")


class BackfillStatus(msgspec.Struct, frozen=True):
    """Where a monitor that began late stands with the history of its topics."""

    # Names the backfill in the shard of part 0.
    id: str
    is_done: bool = False
    # Once it is done, the latest event time in the history.
    history_end: int | None = None

    def covers(self, closing_time: int) -> bool:
        """Whether the history alone closes a window that is due at this event time."""
        return not self.is_done or (self.history_end is not None and closing_time <= self.history_end)


class Standing(msgspec.Struct, frozen=True, omit_defaults=True):
    """What the shard of part 0 knows of the monitor's input."""

    watermark: int | None = None
    present: int | None = None
    # Its topic, its number, and the milliseconds by which it is behind.
    lagging_partition: tuple[str, int, int] | None = msgspec.field(default=None, name="holdup")
    cautions: dict[str, tuple[int, int]] = {}
    # Under `by: $topic`, the `Activity` of each topic, for the part that has its segment to judge.
    activities: dict[str, tuple[int, int | None, int, int]] = {}
    backfill: BackfillStatus | None = None


class PackedRows(msgspec.Struct, frozen=True, omit_defaults=True):
    """Rows in the arrays of a block. The last of the columns is the segment."""

    count: int
    # Codes and labels.
    columns: list[tuple[bytes, bytes]]
    seconds: bytes | None
    weights: bytes | None
    # Of a monitor with `fields`: the values of each, and the reasons for those that are left out.
    fields: tuple[dict[str, bytes], dict[str, str]] | None = None

    @classmethod
    def of(cls, rows: Rows) -> "PackedRows":
        """These rows, whose columns must all be binned."""
        columns = [each.compacted() for each in (*rows.columns, rows.segment) if isinstance(each, Column)]
        fields = None
        if rows.fields is not None:
            filled = {name: own for name, own in rows.fields.values.items() if own.types.any()}
            fields = {name: arrays.pack_field(own) for name, own in filled.items()}, rows.fields.left_out
        return cls(
            len(rows),
            [(arrays.pack_ints(each.codes), arrays.pack_labels(each.dictionary.labels)) for each in columns],
            None if rows.times is None else arrays.pack_ints(rows.times // SECOND),
            None if rows.weights is None else arrays.pack_ints(rows.weights),
            fields,
        )

    @property
    def size(self) -> int:
        """The bytes of its arrays."""
        labelled = sum(len(codes) + len(labels) for codes, labels in self.columns)
        fields = len(msgspec.msgpack.encode(self.fields)) if self.fields else 0
        return labelled + fields + len(self.seconds or b"") + len(self.weights or b"")

    def unpacked(self) -> Rows:
        """What `of` was given."""
        *columns, segment = (
            Column(arrays.unpack_ints(codes), arrays.unpack_labels(labels)) for codes, labels in self.columns
        )
        times = None if self.seconds is None else arrays.unpack_ints(self.seconds) * SECOND
        weights = None if self.weights is None else arrays.unpack_ints(self.weights)
        fields = None
        if self.fields is not None:
            values = {name: arrays.unpack_field(packed) for name, packed in self.fields[0].items()}
            fields = RecordFields(self.count, values, self.fields[1])
        return Rows(tuple(columns), segment, times, weights, fields)


class PackedClosing(msgspec.Struct, frozen=True, omit_defaults=True):
    """An order to close windows, with its losses compressed."""

    through: int | None
    losses: bytes
    settled: int | None = None

    def unpacked(self) -> Closing:
        """The order."""
        losses = msgspec.msgpack.decode(decompress(self.losses), type=StoredLosses)
        return Closing(self.through, converted(losses, Losses), self.settled)


class Relay(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """At most one order. Its place among the rows of part 0's blocks tells whether it is a repeat."""

    # The id of the part that it is for.
    monitor: str
    # The number of the block with which part 0 began, and that block's time unless it was the very first.
    life: int
    since: int | None
    # The number of the block that it comes from, and how many rows that block gave this part before these.
    block: int
    first_row: int = 0
    # How many rows the part was sent before these, in all.
    sent: int
    written_at: int
    standing: Standing
    rows: PackedRows | None = None
    closing: PackedClosing | None = None

    def to_bytes(self) -> bytes:
        """Its value in the updates topic."""
        return _FRAME.seal(msgspec.msgpack.encode(self), 2 if self.rows and self.rows.fields else 1)

    @classmethod
    def in_value(cls, value: bytes) -> "Relay | None":
        """The relay in a value of the updates topic, or None if the value is something else."""
        return _FRAME.unpack(value, cls, "relay") if value.startswith(_FRAME.magic) else None


def packed(order: Order, max_bytes: int) -> Iterator[PackedRows | PackedClosing]:
    """An order, in as many pieces as it takes for each to fit a message."""
    if isinstance(order, Closing):
        losses = compress(msgspec.msgpack.encode(converted(order.losses, StoredLosses)))
        yield PackedClosing(order.through, losses, order.settled)
    elif (whole := PackedRows.of(order)).size <= max_bytes or len(order) == 1:
        yield whole
    else:
        yield from packed(order[: len(order) // 2], max_bytes)
        yield from packed(order[len(order) // 2 :], max_bytes)
