"""What ingest adds for a change stream: it drops repeats, and says where a snapshot stands."""

import base64
import zlib
from collections.abc import Mapping

import msgspec
import numpy as np

from indep_agent.records import Batch
from indep_agent.records.changes.events import Phase
from indep_agent.records.changes.progress import TableProgress
from indep_agent.records.changes.repeats import PartitionRepeatFinder, groups_of, without_repeats
from indep_agent.streaming.wire.arrays import Origins
from indep_agent.streaming.wire.blocks import SnapshotStatus
from indep_agent.units import SECOND

# A broker takes 4,096 bytes with an offset, unless it is set otherwise.
MAX_PROGRESS_BYTES = 3000
_MAX_TABLES = 64
# A snapshot that shows no end is over once other events have been sent for this long without a row of it.
_LULL = 60 * SECOND


def drop_repeats(batch: Batch, origins: Origins, finders: Mapping[int, PartitionRepeatFinder]) -> Batch:
    """The batch less what has come before. `finders` holds each partition's."""
    if (changes := batch.changes) is None:
        return batch
    resent = np.zeros(len(changes), bool)
    for number, members in groups_of(origins.partitions[changes.positions]):
        own = changes[members]
        resent[members] = finders[number].find_repeats(own, origins.offsets[own.positions])
        changes.traits[members] = own.traits
    return without_repeats(batch, resent)


def recall(batch: Batch, origins: Origins, finders: Mapping[int, PartitionRepeatFinder]) -> None:
    """Tell the finders of records that an earlier reader has counted."""
    if (changes := batch.changes) is not None:
        for number, members in groups_of(origins.partitions[changes.positions]):
            finders[number].recall(changes[members], origins.offsets[changes.positions[members]])


def snapshot_of(progress: Mapping[int, TableProgress]) -> SnapshotStatus | None:
    """Where snapshots stand in a partition whose tables have come so far."""
    if not progress:
        return None
    newest = max(table.sent for table in progress.values())
    unfinished = (
        table.read_at or 0
        for table in progress.values()
        if table.is_incremental or table.phase not in (Phase.STREAMED, Phase.END)
    )
    reading = (Phase.FIRST, Phase.READ)
    return SnapshotStatus(
        any(newest - read_at < _LULL for read_at in unfinished),
        max((table.sent for table in progress.values() if table.phase in reading), default=None),
        max((table.sent for table in progress.values() if table.phase not in reading), default=None),
    )


def pack_progress(progress: Mapping[int, TableProgress], max_bytes: int = MAX_PROGRESS_BYTES) -> str:
    """The progress of as many of the busiest tables as fit, as one word."""
    tables = sorted(progress, key=lambda table: (-progress[table].sent, table))[:_MAX_TABLES]
    while True:
        packed = zlib.compress(msgspec.json.encode([(table, progress[table]) for table in tables]))
        if len(word := base64.b64encode(packed).decode()) <= max_bytes or not tables:
            return word
        tables = tables[: len(tables) * 3 // 4]


def unpack_progress(word: str) -> dict[int, TableProgress]:
    """What `pack_progress` kept. Nothing if it is damaged, which at worst lets repeats count."""
    try:
        return dict(
            msgspec.json.decode(zlib.decompress(base64.b64decode(word)), type=list[tuple[int, TableProgress]])
        )
    except (ValueError, zlib.error, msgspec.DecodeError):
        return {}
