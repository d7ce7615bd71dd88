"""What a running worker knows about itself. `streaming` writes it, and `web` reads it.

Several threads share one `WorkerStatus`. Readers take no lock: a field is replaced whole, and a mapping is
never changed in place, so each field is always valid, though two may be from different moments. Writers keep
out of each other's way like this:

- Most fields have one writing thread: ingest, fold, the event loop, or the one that gathers incidents.
- `monitors` is written by the fold thread and cleared by the event loop, both under the lock of `FoldApp`.
- `gaps` is added to by ingest, backfill and fold, so they call `count_gaps`, which takes a lock.
- Any thread may `beat`. That sets one key of a dict, and `problems` reads a copy.
"""

import threading
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import NamedTuple

from indep_agent.incidents.record import IncidentEvent
from indep_agent.monitoring.record import EstimateRecord
from indep_agent.units import SECOND

_BACKLOG_RECORDS = 100_000
_BACKLOG_BLOCKS = 64


class LaggingPartition(NamedTuple):
    """A source partition that has nothing left to read, and whose event time keeps windows open."""

    topic: str
    partition: int
    # Milliseconds of event time, behind the leading partition.
    behind: int

    @property
    def place(self) -> str:
        """The partition as `topic[number]`."""
        return f"{self.topic}[{self.partition}]"

    def describe(self) -> str:
        """What is wrong and what to do, for the log, the page and a record's warnings."""
        behind = timedelta(seconds=self.behind // SECOND)
        return (
            f"Partition {self.partition} holds time back: {self.place} is read to its end and {behind} "
            "behind the others, so windows stay open. Check the clock of its producer, or set 'max_lag'."
        )


@dataclass(frozen=True, kw_only=True)
class MonitorStatus:
    """A monitor that this worker owns. Its counts are stored with its state, and move with it."""

    # For each segment, its last closed window and its newest open one.
    records: tuple[EstimateRecord, ...] = ()
    # Epoch milliseconds of event time.
    watermark: int | None = None
    state_bytes: int = 0
    counted: int = 0
    late: int = 0
    filtered: int = 0
    overflow: int = 0
    unusable: int = 0
    missed: int = 0
    # For how many milliseconds records have come without closing a window, and when the last did.
    waited: int = 0
    input_at: int | None = None
    lagging_partition: LaggingPartition | None = None
    # Why it was stopped, if it was.
    set_aside: str | None = None
    # It was added or edited, and is still reading the history of its topics.
    is_backfilling: bool = False
    # Of a spread monitor, the records counted in each part that this worker owns.
    parts: Mapping[int, int] = field(default_factory=dict)

    @property
    def is_offered_all(self) -> bool:
        """Whether its counts are the whole monitor's. Of a spread monitor, only part 0 knows them."""
        return not self.parts or 0 in self.parts

    def with_part(self, other: "MonitorStatus") -> "MonitorStatus":
        """The status of two parts of a spread monitor together."""
        first, later = (other, self) if 0 in other.parts else (self, other)
        return replace(
            first,
            records=first.records + later.records,
            state_bytes=first.state_bytes + later.state_bytes,
            overflow=first.overflow + later.overflow,
            missed=first.missed + later.missed,
            waited=max(first.waited, later.waited),
            set_aside=first.set_aside or later.set_aside,
            parts={**first.parts, **later.parts},
        )


def by_monitor(statuses: Iterable[tuple[str, MonitorStatus]]) -> dict[str, MonitorStatus]:
    """One status for each name, with the parts of a spread monitor put together."""
    found: dict[str, MonitorStatus] = {}
    for name, status in statuses:
        found[name] = found[name].with_part(status) if name in found else status
    return found


@dataclass(frozen=True, kw_only=True)
class ShardStatus:
    """A partition of the updates topic that this worker owns, with the monitors routed to it."""

    # Blocks written to it and not yet folded.
    lag: int = 0
    # Epoch seconds at which the changelog last held all of its state. An idle shard stays current.
    checkpointed_at: float


@dataclass(kw_only=True)
class WorkerStatus:
    """Counts here start at zero with the process, and include what it read again after a crash."""

    # True while the worker's shards are recovered and it is not stopping.
    ready: bool = False
    # How many shards the topology has in all; None until the broker has answered.
    shard_count: int | None = None
    shards: Mapping[int, ShardStatus] = field(default_factory=dict)
    monitors: Mapping[str, MonitorStatus] = field(default_factory=dict)
    # Records not yet read, for each (topic, partition) that this worker reads.
    lag: Mapping[tuple[str, int], int] = field(default_factory=dict)

    consumed: int = 0
    rejected: Mapping[str, int] = field(default_factory=dict)
    # Tombstones.
    skipped: int = 0
    # Change events that came again, and were dropped.
    resent: int = 0
    # Records that a shard was sent again and dropped, once for each shard that has monitors.
    duplicates: int = 0
    # Offsets that were gone before they could be read, from a source topic or the updates topic.
    gaps: int = 0
    registry_errors: int = 0
    # Fields that the topology names, and that no record read by this worker has had.
    unseen_fields: tuple[str, ...] = ()
    # Epoch seconds at which the timer last finished publishing, even if nothing had changed.
    published_at: float | None = None
    memory_limit: int | None = None
    public_url: str | None = None
    # The latest event of each incident that is firing. None unless this worker gathers the incidents.
    incidents: tuple[IncidentEvent, ...] | None = None
    # Notifications that a target has yet to take. Only the worker that gathers incidents has any.
    undelivered: int = 0
    # What keeps this worker from publishing incidents or from notifying, for people. It never holds a URL.
    incident_troubles: tuple[str, ...] = ()
    # The epoch millisecond at which each silence ends, by monitor or `pairs` entry. None stands for all.
    silences: Mapping[str | None, int] = field(default_factory=dict)

    _deadlines: dict[str, float] = field(default_factory=dict)
    _gaps_lock: threading.Lock = field(default_factory=threading.Lock, repr=False, compare=False)

    @property
    def is_behind(self) -> bool:
        """Whether the worker has a backlog, of source records or of blocks."""
        blocks = max((shard.lag for shard in self.shards.values()), default=0)
        return sum(self.lag.values()) > _BACKLOG_RECORDS or blocks > _BACKLOG_BLOCKS

    def count_gaps(self, offsets: int) -> None:
        """Add to `gaps`, from any thread."""
        with self._gaps_lock:
            self.gaps += offsets

    def beat(self, part: str, within: float) -> None:
        """Note that a part of the worker is alive, and must say so again within some seconds."""
        self._deadlines[part] = time.monotonic() + within

    def notices(self) -> list[str]:
        """What keeps this worker's monitors from reporting, though the worker is healthy."""
        monitors = self.monitors
        lagging = filter(None, (status.lagging_partition for status in monitors.values()))
        by_place = {partition.place: partition for partition in lagging}
        notices = [partition.describe() for partition in by_place.values()]
        if backfilling := sorted(name for name, status in monitors.items() if status.is_backfilling):
            name, others = backfilling[0], len(backfilling) - 1
            notices.append(
                f"The monitor {name} is reading the history of its topics, and has counted "
                f"{monitors[name].counted:,} records. It judges new windows once it has caught up."
                + (f" The same goes for {others:,} more." if others else "")
            )
        return notices + [
            f"The monitor {name} is set aside: {status.set_aside}"
            for name, status in monitors.items()
            if status.set_aside
        ]

    def problems(self) -> list[str]:
        """What has silently stopped. The worker is healthy when this is empty."""
        now = time.monotonic()
        return [f"{part} has stopped" for part, deadline in self._deadlines.copy().items() if now > deadline]
