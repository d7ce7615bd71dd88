"""The watermark: the event time up to which some topics are complete, and so up to which windows close."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from indep_agent.status import LaggingPartition
from indep_agent.streaming.fold.head import ShardHead
from indep_agent.streaming.fold.progress import PartitionProgress, Progress
from indep_agent.streaming.ingest.event_time import STEP
from indep_agent.streaming.wire.blocks import Block, Route
from indep_agent.streaming.wire.relay import Standing
from indep_agent.topology import Topology
from indep_agent.topology.topics import matches

# A partition is reported as lagging once it is behind by the grace period and this many slides.
_LAGGING_SLIDES = 3


class EventTimes(NamedTuple):
    """Where event time stands for the monitors that read the same topics."""

    # None while an active partition has no time yet, or a snapshot is running.
    watermark: int | None = None
    # The time of the leading partition, whose window gets the running estimates.
    present: int | None = None
    # Whether any partition has had enough records to be sure of its time.
    is_sure: bool = False
    # The partition that sets the watermark, if it is behind with nothing left to read.
    lagging_partition: LaggingPartition | None = None


class _PartitionView(NamedTuple):
    """One source partition, as a block shows it."""

    topic: str
    number: int
    reached: PartitionProgress
    is_idle: bool
    # Whether the block shows that it has nothing left to read.
    is_drained: bool


class MonitorTimes:
    """Looks up where event time stands for each of a shard's monitors.

    Monitors with windows that read the same topics share their times, which `Intake` moves. A later part of
    a spread monitor has none of its own, and goes by what part 0 last relayed.
    """

    def __init__(self, topology: Topology, routes: Mapping[str, Route], head: ShardHead) -> None:
        self._topology, self._routes, self._head = topology, routes, head
        # The monitors that share their times, under the `key_of` their topics.
        self.groups: dict[str, list[str]] = defaultdict(list)
        for route in routes.values():
            if topology.monitors[route.name].window and not route.part:
                self.groups[key_of(route.topics)].append(route.id)
        # Under the same keys, the partition that the last block showed to hold the watermark back.
        self.lagging: dict[str, LaggingPartition | None] = {}
        self._keys = {monitor: key for key, group in self.groups.items() for monitor in group}

    def watermark(self, monitor: str) -> int | None:
        """The event time up to which the monitor's input is complete."""
        if monitor in self._keys and (key := self.backfill_of(monitor)) is not None:
            return self._head.backfills[key].watermark
        return self._head.watermarks.get(self._keys.get(monitor, ""))

    def present(self, monitor: str) -> int | None:
        """The event time of the monitor's leading partition."""
        relayed = self._relayed(monitor)
        return relayed.present if relayed else self._head.presents.get(self._keys.get(monitor, ""))

    def lagging_partition(self, monitor: str) -> LaggingPartition | None:
        """The partition whose clock keeps several of the monitor's windows open, if there is one."""
        if relayed := self._relayed(monitor):
            return LaggingPartition(*relayed.lagging_partition) if relayed.lagging_partition else None
        lagging = self.lagging.get(self._keys.get(monitor, ""))
        spec = self._topology.monitors[self._routes[monitor].name]
        allowed = spec.grace_period + _LAGGING_SLIDES * (spec.pane_length or 0)
        return lagging if lagging and lagging.behind > allowed else None

    def backfill_of(self, monitor: str) -> str | None:
        """The id of the shard's backfill that a monitor still waits for, if it does."""
        account = self._head.accounts.get(monitor)
        if account is None or account.backfill is None or account.backfill.is_done:
            return None
        return None if self._routes[monitor].part else account.backfill.id

    def _relayed(self, monitor: str) -> Standing | None:
        account = self._head.accounts.get(monitor)
        return account.link.standing if account and account.link else None


def key_of(names: Sequence[str]) -> str:
    """What the times of these topics are stored under."""
    return ",".join(sorted(names))


def times_of(names: Sequence[str], progress: Progress, block: Block, max_lag: int | None) -> EventTimes:
    """Where time stands after a block, for the topics with these names or patterns.

    The watermark is the lowest time of the active partitions, or the highest of all if every one is idle.
    A partition that `max_lag` excuses is noted in `progress`.
    """
    partitions = list(_partitions(names, progress, block))
    timed = [(each, each.reached.time) for each in partitions if each.reached.time is not None]
    if not timed:
        return EventTimes()
    sure = [time for each, time in timed if not each.reached.tentative]
    # A partition's first few records could all be wrong, so they cannot lead the others by much.
    lead = max(time for _, time in timed if not sure or time <= max(sure) + STEP)
    awake = [each for each, _ in timed if not each.is_idle] or [each for each, _ in timed]
    present = lead + min(each.reached.ahead for each in awake)
    if any(each.reached.time is None and not each.is_idle for each in partitions):
        return EventTimes(None, present, bool(sure))
    if any(each.reached.snapshot for each in partitions) and _awaits_snapshot(partitions, block):
        return EventTimes(None, present, bool(sure))
    watermark, lagging, topics = lead, None, key_of(names)
    for each, time in timed:
        if max_lag is not None and each.is_drained and lead - time >= max_lag:
            each.reached.excused[topics] = lead
        if not each.is_idle and (covered := max(time, each.reached.excused.get(topics, time))) < watermark:
            is_by_its_clock = (each.is_drained or each.reached.drained) and covered == time
            watermark = covered
            lagging = LaggingPartition(each.topic, each.number, lead - time) if is_by_its_clock else None
    return EventTimes(watermark, present, bool(sure), lagging)


def _awaits_snapshot(partitions: list[_PartitionView], block: Block) -> bool:
    """Whether more rows of a snapshot may come.

    Its last row goes to one partition. The others are through with it once they stream again, or are idle.
    """
    for topic, view in block.views.items():
        own = [(each, each.reached.snapshot) for each in partitions if each.topic == topic]
        snapshots = [snapshot for _, snapshot in own if snapshot is not None]
        running = max((each.running_at for each in snapshots if each.running_at is not None), default=-1)
        ended = max((each.ended_at for each in snapshots if each.ended_at is not None), default=-1)
        if running > ended and not view.dormant:
            return True
        if any(snapshot is not None and snapshot.holds and not each.is_idle for each, snapshot in own):
            return True
    return False


def _partitions(names: Sequence[str], progress: Progress, block: Block) -> Iterator[_PartitionView]:
    """The topics' partitions. A quiet one is idle once it is folded to its end.

    A view that the shard has already passed, such as a frozen worker's, makes none idle or drained.
    """
    views = {topic: block.views[topic] for topic in sorted(block.views) if matches(names, topic)}
    known = {topic: progress.of(topic, view.id) for topic, view in views.items()}
    is_current = all(
        end is None or number not in known[topic] or known[topic][number].offset <= end
        for topic, view in views.items()
        for number, end in enumerate(view.ends)
    )
    # A busy partition has grown again by the time of the view, so the block's own spans count too.
    just_read = {(block.topic, span.partition, span.end) for span in block.spans}
    for topic, view in views.items():
        quiet = set(view.quiet)
        for number, end in enumerate(view.ends):
            reached = known[topic].get(number) or PartitionProgress(0)
            is_at_end = is_current and reached.offset == end
            is_idle = reached.barren or (is_at_end and number in quiet)
            is_recent = reached.just_drained or (topic, number, reached.offset) in just_read
            is_just_drained = is_current and reached.drained and is_recent
            yield _PartitionView(topic, number, reached, is_idle, is_at_end or is_just_drained)
