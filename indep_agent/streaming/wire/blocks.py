"""The block: one message of the updates topic, holding a batch of source records as one shard needs it.

A reader passes over fields at the end of a struct that it does not know. So a field with a default can be
added there within a format version, and workers of two releases can read each other's blocks.

Version 2 adds the fields of whole records. Only a block that has some is written in it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
import xxhash

from indep_agent.data.columns import Column, Floats, Ints
from indep_agent.data.lost_rows import LostRows
from indep_agent.data.record_fields import FieldValues, RecordFields
from indep_agent.data.rows import Rows
from indep_agent.streaming.wire import arrays
from indep_agent.streaming.wire.arrays import Origins
from indep_agent.streaming.wire.framing import is_sealed_as, seal, unseal
from indep_agent.topology import Topology
from indep_agent.units import SECOND

T = TypeVar("T")


class SnapshotStatus(msgspec.Struct, array_like=True, frozen=True):
    """Where a change stream's snapshots stand in one partition. Times are when the connector sent."""

    # More of a snapshot's rows may come, and they come in no order of time.
    holds: bool
    # Of the latest row that others are sure to follow, and of the latest event that shows that none will.
    running_at: int | None = None
    ended_at: int | None = None


class Span(msgspec.Struct, array_like=True, frozen=True, omit_defaults=True):
    """The offsets of one source partition that a block accounts for, whether or not they gave rows."""

    partition: int
    start: int
    end: int
    # The event time that the partition has reached with them. None if none of them had a time.
    time: int | None
    # For a while the partition has had only unusable records, and so should hold no window open.
    barren: bool = False
    # Its reader came to the end of it.
    drained: bool = False
    # It has had too few records to be sure of `time`.
    tentative: bool = False
    # How far its records' times run ahead of the wall clock, at which `time` stops.
    ahead: int = 0
    snapshot: SnapshotStatus | None = None
    # If Kafka deleted records before they were read, about the event time of the first ones after them.
    resumes_at: int | None = None


class TopicView(msgspec.Struct, array_like=True, frozen=True):
    """A source topic as ingest saw it just after reading the block's records."""

    id: str
    # Of each partition; None where its leader did not answer.
    ends: list[int | None]
    # The partitions that have had nothing new for a while.
    quiet: list[int]
    # All have been quiet for so long that a snapshot which showed no end must be over.
    dormant: bool = False
    # By the wall clock, the first and the last of an unbroken run of look-ups that all found these ends.
    unchanged: tuple[int, int] | None = None


class Unused(msgspec.Struct, array_like=True, frozen=True):
    """The rows that a monitor was offered and does not count. All but `filtered_rows` are places."""

    filtered: int
    filtered_rows: int
    # The origins of the rejected rows, and the rest of their `LostRows`.
    lost: int
    lost_wanted: int
    lost_seconds: int | None
    filtered_seconds: int | None = None


class PlacedFields(msgspec.Struct, array_like=True, frozen=True):
    """The `RecordFields` of a monitor with `fields`."""

    rows: int
    # By name, the place in the block's `arrays`. A field with no value in these rows is not there.
    places: dict[str, int]
    left_out: dict[str, str]


class PackedSelection(msgspec.Struct, array_like=True, frozen=True, omit_defaults=True):
    """One monitor's rows. The numbers are places in the block's `arrays`, which monitors share."""

    monitor: str
    origins: int
    # Codes and labels; or numbers and None, for a column whose bins are learned.
    columns: list[tuple[int, int | None]]
    segment: tuple[int, int] | None
    seconds: int | None
    weights: int | None
    # Without it, whichever of the block's rows the monitor lacks were filtered.
    left_out: Unused | None = None
    # What these records show to be wrong with its estimates; see `records.cautions`.
    cautions: dict[str, tuple[int, int]] = {}
    fields: PlacedFields | None = None


class MonitorPortion(NamedTuple):
    """One monitor's share of a batch, to be packed. Each kind of row comes with its records' positions."""

    rows: Rows
    positions: Ints
    timed: bool
    filtered: Ints
    lost: LostRows
    lost_positions: Ints
    cautions: dict[str, tuple[int, int]]
    filtered_times: Ints | None = None


class Block(msgspec.Struct, array_like=True, frozen=True, omit_defaults=True):
    """The rows of some source records for one shard, and what ingest knew when it read them."""

    written_at: int
    # Every monitor that the writer routes to this shard: during an edit, workers differ.
    monitors: list[str]
    # What the writer's event times mean; see `clock_of`.
    clock: str
    views: dict[str, TopicView]
    topic: str
    spans: list[Span]
    # The rows before any monitor's filter. None and 0 if the shard has no use for the topic.
    origins: int | None
    rows: int
    selections: list[PackedSelection]
    arrays: list[bytes]
    # It has the view of its own topic alone, and so moves no watermark. Only a pattern's blocks are so.
    is_partial: bool = False

    def to_bytes(self) -> bytes:
        """Its value in the updates topic, in the oldest format version that can hold it."""
        return seal("block", self, 2 if any(selection.fields for selection in self.selections) else 1)

    def to_backfill_bytes(self) -> bytes:
        """Its value as a backfill block, whose records count only in the `monitors` that began after them."""
        return seal("backfill block", self)

    @classmethod
    def in_backfill_value(cls, value: bytes) -> "Block | None":
        """The backfill block in a value of the updates topic, or None if the value is something else."""
        return unseal("backfill block", value, cls) if is_sealed_as("backfill block", value) else None


class Route(NamedTuple):
    """A monitor as its shard knows it."""

    name: str
    # Names the monitor's state. It changes with any edit that changes what the state means.
    id: str
    topics: tuple[str, ...]
    # Of a spread monitor: which part this is, and for part 0 the shard and id of each of the others.
    part: int = 0
    followers: tuple[tuple[int, str], ...] = ()


def routes_by_shard(topology: Topology, shards: int) -> list[list[Route]]:
    """For each shard, its monitors, or parts of them, in order of name."""
    routes: list[list[Route]] = [[] for _ in range(shards)]
    for name in sorted(topology.monitors):
        home, parts = place_of(name, shards), topology.monitors[name].spread
        meaning, topics = f"{topology.fingerprint(name)} {name}", topology.topics_of(name)
        # Neighbouring shards, which workers are dealt in turn.
        first = min(home, max(shards - parts, 0))
        places = sorted((first + part) % shards for part in range(parts))
        places.insert(0, places.pop(places.index(home)))
        ids = [
            xxhash.xxh3_64_hexdigest((meaning if parts == 1 else f"{part}/{parts} {meaning}").encode())
            for part in range(parts)
        ]
        followers = tuple(zip(places[1:], ids[1:], strict=True))
        for part, number in enumerate(places):
            routes[number].append(Route(name, ids[part], topics, part, () if part else followers))
    return routes


def clock_of(topology: Topology) -> str:
    """A digest of how event times are read. Times reached under one clock say nothing of another."""
    written = topology.model_dump_json(include={"time", "format"}, by_alias=True, exclude_defaults=True)
    return xxhash.xxh32_hexdigest(written.encode())


def place_of(monitor: str, partitions: int) -> int:
    """The partition that a monitor belongs to. Stored state depends on this, so it can never change."""
    return xxhash.xxh3_64_intdigest(monitor.encode()) % partitions


class Packer:
    """Packs the rows of some consecutive records. An array that monitors share is packed once."""

    def __init__(self, origins: Origins, first: int, last: int) -> None:
        self._origins = origins
        self._records = (first, last)
        # By the identity of the source, which is kept so that the identity is not used again.
        self._packed: dict[int, tuple[object, bytes]] = {}
        self._narrowed: dict[int, tuple[Column, Column]] = {}
        self._stretches: dict[int, tuple[Ints, slice]] = {}
        self._places: dict[object, int] = {}
        self._arrays: list[bytes] = []

    def origins(self, positions: Ints) -> int:
        """Pack where the rows at these positions came from, and give the array's place."""

        def pack() -> bytes:
            records = positions[self._within(positions)]
            return arrays.pack_origins(
                Origins(self._origins.partitions[records], self._origins.offsets[records])
            )

        return self._place(positions, pack, "origins")

    def selection(self, monitor: str, portion: MonitorPortion) -> PackedSelection:
        """Pack one monitor's rows."""
        rows, positions = portion.rows, portion.positions
        within = self._within(positions)
        times, weights = rows.times if portion.timed else None, rows.weights
        return PackedSelection(
            monitor,
            self.origins(positions),
            [
                self._column(column, within) if isinstance(column, Column) else self._numbers(column, within)
                for column in rows.columns
            ],
            None if rows.segment is None else self._column(rows.segment, within),
            None if times is None else self._seconds(times, within),
            None if weights is None else self._place(weights, lambda: arrays.pack_ints(weights[within])),
            self._unused(portion),
            portion.cautions,
            None if rows.fields is None else self._fields(rows.fields, within),
        )

    def count(self, positions: Ints) -> int:
        """How many of the positions are among these records."""
        return len(positions[self._within(positions)])

    def take_arrays(self) -> list[bytes]:
        """The arrays placed since the last call: those of one block."""
        taken, self._arrays, self._places = self._arrays, [], {}
        return taken

    def _unused(self, portion: MonitorPortion) -> Unused | None:
        filtered, within = self.count(portion.filtered), self._within(portion.lost_positions)
        if not filtered and within.start == within.stop:
            return None
        wanted, times = portion.lost.wanted, portion.lost.times
        return Unused(
            self.origins(portion.filtered),
            filtered,
            self.origins(portion.lost_positions),
            self._place(wanted, lambda: arrays.pack_ints(wanted[within].view(np.uint8)), "wanted"),
            None if times is None else self._seconds(times, within),
            None
            if portion.filtered_times is None
            else self._seconds(portion.filtered_times, self._within(portion.filtered)),
        )

    def _fields(self, fields: RecordFields, within: slice) -> PlacedFields:
        def place(values: FieldValues) -> int:
            return self._place(values, lambda: arrays.pack_field(values[within]))

        places = {name: place(values) for name, values in fields.values.items() if values.types[within].any()}
        return PlacedFields(within.stop - within.start, places, fields.left_out)

    def _seconds(self, times: Ints, within: slice) -> int:
        return self._place(times, lambda: arrays.pack_ints(times[within] // SECOND), "seconds")

    def _within(self, positions: Ints) -> slice:
        if id(positions) not in self._stretches:
            self._stretches[id(positions)] = positions, slice(*positions.searchsorted(self._records).tolist())
        return self._stretches[id(positions)][1]

    def _numbers(self, numbers: Floats, within: slice) -> tuple[int, None]:
        return self._place(numbers, lambda: arrays.pack_floats(numbers[within])), None

    def _column(self, whole: Column, within: slice) -> tuple[int, int]:
        if id(whole) not in self._narrowed:
            self._narrowed[id(whole)] = whole, whole[within].compacted()
        column = self._narrowed[id(whole)][1]
        return (
            self._place(column, lambda: arrays.pack_ints(column.codes)),
            self._place(column.dictionary, lambda: arrays.pack_labels(column.dictionary.labels)),
        )

    def _place(self, source: object, pack: Callable[[], bytes], kind: str | None = None) -> int:
        """The place of an array. Those of one `kind` share a place if their bytes are the same."""
        if id(source) not in self._packed:
            self._packed[id(source)] = source, pack()
        packed = self._packed[id(source)][1]
        key = id(source) if kind is None else (kind, packed)
        if key not in self._places:
            self._places[key] = len(self._arrays)
            self._arrays.append(packed)
        return self._places[key]


class Unpacker:
    """Unpacks a block's arrays, each once and only if asked."""

    def __init__(self, block: Block) -> None:
        self._arrays = block.arrays
        self._unpacked: dict[int, Any] = {}

    def origins(self, place: int) -> Origins:
        """The origins at a place."""
        return self._at(place, arrays.unpack_origins)

    def rows(self, selection: PackedSelection) -> Rows:
        """One monitor's rows."""
        return Rows(
            tuple(
                self._at(values, arrays.unpack_floats) if labels is None else self._column(values, labels)
                for values, labels in selection.columns
            ),
            None if selection.segment is None else self._column(*selection.segment),
            None if selection.seconds is None else self._at(selection.seconds, _unpack_times),
            None if selection.weights is None else self._at(selection.weights, arrays.unpack_ints),
            None if selection.fields is None else self._fields(selection.fields),
        )

    def lost(self, unused: Unused) -> LostRows:
        """The rows that one monitor could not use."""
        times = None if unused.lost_seconds is None else self._at(unused.lost_seconds, _unpack_times)
        return LostRows(self._at(unused.lost_wanted, arrays.unpack_ints) > 0, times)

    def filtered_times(self, unused: Unused) -> Ints | None:
        """The event times of the rows that one monitor filtered out, if the block has them."""
        return None if unused.filtered_seconds is None else self._at(unused.filtered_seconds, _unpack_times)

    def _fields(self, placed: PlacedFields) -> RecordFields:
        values = {name: self._at(place, arrays.unpack_field) for name, place in placed.places.items()}
        return RecordFields(placed.rows, values, placed.left_out)

    def _column(self, codes: int, labels: int) -> Column:
        return self._at(
            codes, lambda packed: Column(arrays.unpack_codes(packed), self._at(labels, arrays.unpack_labels))
        )

    def _at(self, place: int, unpack: Callable[[bytes], T]) -> T:
        if place not in self._unpacked:
            self._unpacked[place] = unpack(self._arrays[place])
        return self._unpacked[place]


def _unpack_times(packed: bytes) -> Ints:
    return arrays.unpack_ints(packed) * SECOND
