"""A shard's side of a backfill: which history its new monitors lack, and which of their windows may close."""

import logging
from collections import defaultdict
from collections.abc import Iterator

from msgspec.structs import replace

from indep_agent.streaming.fold.head import Backfill
from indep_agent.streaming.fold.monitors import Monitors, is_stale_alert
from indep_agent.streaming.fold.progress import PartitionProgress
from indep_agent.streaming.fold.watermark import key_of, times_of
from indep_agent.streaming.ingest.backfill import BackfillRequest, Stretch
from indep_agent.streaming.kafka.cluster import Partition, is_same_topic
from indep_agent.streaming.wire.blocks import Block, TopicView
from indep_agent.streaming.wire.relay import BackfillStatus
from indep_agent.topology.topics import matches

log = logging.getLogger(__name__)

# One block closes about this many windows of the history, since the other monitors' blocks wait meanwhile.
_WINDOWS_AT_ONCE = 32


class Backfills:
    """Follows the monitors of one shard that began late, until they have had their topics' history.

    Such a monitor counts the ordinary blocks from its first one on. The offsets before that block are its
    history, which `BackfillReader` sends in backfill blocks. The two never overlap, and counts add up in any
    order. So all that must wait is the closing of windows: until the history is complete, the monitor goes
    by the history's watermark. Monitors that begin together on the same topics share one `Backfill`.
    """

    def __init__(self, monitors: Monitors) -> None:
        self._monitors, self._head = monitors, monitors.head
        # The processor time of the last backfill block. Only the reader goes by it, never the state.
        self.fold_seconds = 0.0

    def begin(self, monitor: str) -> BackfillStatus | None:
        """Note the history that a monitor lacks if it begins with the next block. None if there is none."""
        head, names = self._head, self._monitors.routes[monitor].topics
        if (key := f"{head.position} {key_of(names)}") not in head.backfills:
            views = dict(self._folded_so_far(names))
            if not views or self._monitors.topology.start == "latest":
                return None
            head.backfills[key] = Backfill(views)
        return BackfillStatus(key)

    def running(self) -> dict[str, list[str]]:
        """The monitors of each backfill, by its id. One whose monitors have all been dropped is forgotten."""
        head, found = self._head, defaultdict(list)
        for monitor in head.accounts if head.backfills else ():
            if (key := self._monitors.times.backfill_of(monitor)) is not None:
                found[key].append(monitor)
        head.backfills = {key: head.backfills[key] for key in found}
        return found

    def requests(self, shard: int) -> list[BackfillRequest]:
        """What the reader is to send next."""
        head, routes = self._head, self._monitors.routes
        return [
            BackfillRequest(
                shard,
                key,
                tuple(routes[monitor].name for monitor in monitors),
                unread(head.backfills[key]),
                head.backfills[key].is_closing,
                head.next_block,
                self.fold_seconds,
            )
            for key, monitors in self.running().items()
        ]

    def advance(self, backfill: Backfill, monitors: list[str], block: Block) -> None:
        """After a backfill block, close some of the windows that are due, and end the backfill if it can."""
        due = self._due_watermark(backfill, monitors, block)
        if due is not None:
            states = [self._monitors.states[each] for each in monitors if each in self._monitors.states]
            limits = (state.watermark_to_close(_WINDOWS_AT_ONCE // len(states)) for state in states)
            step = min([due, *(limit for limit in limits if limit is not None)])
            backfill.watermark = step if backfill.watermark is None else max(step, backfill.watermark)
        backfill.is_closing = due is not None and backfill.watermark is not None and backfill.watermark < due
        is_done = not (backfill.is_closing or unread(backfill))
        for monitor in monitors:
            self._monitors.close_due_windows(monitor)
            if is_done:
                self._finish(monitor, backfill)
            self._monitors.unreported.add(monitor)

    def _finish(self, monitor: str, backfill: Backfill) -> None:
        account = self._head.accounts[monitor]
        assert account.backfill is not None
        account.backfill = replace(account.backfill, is_done=True, history_end=backfill.present)
        if (state := self._monitors.states.get(monitor)) is not None:
            state.outbox += filter(is_stale_alert, state.firing)
        self._monitors.close_due_windows(monitor)
        self._monitors.mark_changed(monitor)
        log.info("The monitor %r has read its history.", self._monitors.routes[monitor].name)

    def _due_watermark(self, backfill: Backfill, monitors: list[str], block: Block) -> int | None:
        """The event time up to which both the history and the ordinary blocks are complete."""
        live = self._head.watermarks.get(key_of(self._monitors.routes[monitors[0]].topics))
        views = {}
        for topic, view in backfill.views.items():
            timed = {at for at, own in backfill.progress.of(topic, view.id).items() if own.time is not None}
            # A partition whose history is complete counts as idle, as the ordinary blocks speak for it. While
            # those have no watermark, its next records may be anywhere after its last.
            quiet = [number for number in range(len(view.ends)) if live is not None or number not in timed]
            views[topic] = replace(view, quiet=quiet)
        times = times_of(list(views), backfill.progress, replace(block, views=views), None)
        backfill.present = times.present
        if times.watermark is None or not times.is_sure:
            return None
        return times.watermark if live is None else min(times.watermark, live)

    def _folded_so_far(self, names: tuple[str, ...]) -> Iterator[tuple[str, TopicView]]:
        """Each of these topics that the shard has had records of, with the offsets reached as its ends."""
        for topic, ids in self._head.progress.topics.items():
            if ids and matches(names, topic):
                # Of a topic that was created again, only the last is still there.
                topic_id, reached = next(reversed(ids.items()))
                numbers = range(max(reached, default=-1) + 1)
                ends: list[int | None] = [reached[at].offset if at in reached else 0 for at in numbers]
                if any(ends):
                    yield topic, TopicView(topic_id, ends, [])


def within_history(backfill: Backfill, block: Block) -> Block | None:
    """The block with its spans cut off where the history ends, as it may be meant for other backfills too.

    None if it is of another topic, or would leave a gap. The reader sends those offsets again.
    """
    view = backfill.views.get(block.topic)
    if view is None or not is_same_topic(view.id, block.views[block.topic].id):
        return None
    reached, spans = backfill.progress.of(block.topic, view.id), []
    for span in block.spans:
        end = (view.ends[span.partition] or 0) if span.partition < len(view.ends) else 0
        spans.append(replace(span, start=min(span.start, end), end=min(span.end, end)))
        if spans[-1].start > reached.get(span.partition, PartitionProgress(0)).offset:
            return None
    return replace(block, spans=spans)


def unread(backfill: Backfill) -> dict[Partition, Stretch]:
    """The part of the history that has yet to come."""
    stretches = {}
    for topic, view in backfill.views.items():
        for number, end in enumerate(view.ends):
            reached = backfill.progress.of(topic, view.id).get(number, PartitionProgress(0))
            if end and reached.offset < end:
                time = None if reached.tentative else reached.time
                stretches[topic, number] = Stretch(view.id, reached.offset, end, time)
    return stretches
