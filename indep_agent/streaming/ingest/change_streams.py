"""What ingest adds for a change stream: it drops repeats, and says where a snapshot stands."""

import base64
import zlib
from collections.abc import Mapping

import msgspec
import numpy as np

from indep_agent.records import Batch
from indep_agent.records.changes.events import Phase
from indep_agent.records.changes.progress import Mark
from indep_agent.records.changes.repeats import PartitionSieve, groups_of, without_repeats
from indep_agent.streaming.wire.arrays import Origins
from indep_agent.streaming.wire.blocks import Snapshot
from indep_agent.units import SECOND

# A broker takes 4,096 bytes with an offset, unless it is set otherwise.
_MAX_MARK_BYTES = 3000
_MAX_MARKS = 64
# A snapshot that shows no end is over once other events have been sent for this long without a row of it.
_LULL = 60 * SECOND


def sifted(batch: Batch, origins: Origins, sieves: Mapping[int, PartitionSieve]) -> Batch:
    """The batch less what has come before. `sieves` holds each partition's."""
    if (changes := batch.changes) is None:
        return batch
    resent = np.zeros(len(changes), bool)
    for number, members in groups_of(origins.partitions[changes.positions]):
        own = changes[members]
        resent[members] = sieves[number].sift(own, origins.offsets[own.positions])
        changes.traits[members] = own.traits
    return without_repeats(batch, resent)


def recall(batch: Batch, origins: Origins, sieves: Mapping[int, PartitionSieve]) -> None:
    """Show the sieves records that an earlier reader has counted."""
    if (changes := batch.changes) is not None:
        for number, members in groups_of(origins.partitions[changes.positions]):
            sieves[number].recall(changes[members], origins.offsets[changes.positions[members]])


def snapshot_of(marks: Mapping[int, Mark]) -> Snapshot | None:
    """Where snapshots stand in a partition with these marks."""
    if not marks:
        return None
    newest = max(mark.sent for mark in marks.values())
    unfinished = (
        mark.read_at or 0
        for mark in marks.values()
        if mark.is_incremental or mark.phase not in (Phase.STREAMED, Phase.END)
    )
    reading = (Phase.FIRST, Phase.READ)
    return Snapshot(
        any(newest - read_at < _LULL for read_at in unfinished),
        max((mark.sent for mark in marks.values() if mark.phase in reading), default=None),
        max((mark.sent for mark in marks.values() if mark.phase not in reading), default=None),
    )


def pack_marks(marks: Mapping[int, Mark]) -> str:
    """The marks of as many of the busiest tables as fit in a commit, as one word."""
    tables = sorted(marks, key=lambda table: (-marks[table].sent, table))[:_MAX_MARKS]
    while True:
        packed = zlib.compress(msgspec.json.encode([(table, marks[table]) for table in tables]))
        if len(word := base64.b64encode(packed).decode()) <= _MAX_MARK_BYTES:
            return word
        tables = tables[: len(tables) * 3 // 4]


def unpack_marks(word: str) -> dict[int, Mark]:
    """What `pack_marks` kept. Nothing if it is damaged, which at worst lets repeats count."""
    try:
        return dict(msgspec.json.decode(zlib.decompress(base64.b64decode(word)), type=list[tuple[int, Mark]]))
    except (ValueError, zlib.error, msgspec.DecodeError):
        return {}
