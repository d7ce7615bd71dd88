"""How far a shard has come in each source partition. Repeats are dropped by it, and the watermark set."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from indep_agent.data.columns import Mask
from indep_agent.streaming.ingest.event_time import STEP
from indep_agent.streaming.kafka.cluster import ZERO_TOPIC_ID, is_same_topic
from indep_agent.streaming.wire.blocks import Block, SnapshotStatus, Unpacker
from indep_agent.units import HOUR

# Far longer than a worker that has yet to see a topic goes on writing blocks without it.
_FORGOTTEN_AFTER = HOUR


@dataclass(slots=True)
class PartitionProgress:
    """Where a shard stands in one source partition. `Span` explains the fields that come from it."""

    # The first offset not yet folded.
    offset: int
    time: int | None = None
    barren: bool = False
    # False while its event time jumps ahead, as in a replay: it is then at its end only between two writes.
    drained: bool = False
    tentative: bool = False
    ahead: int = 0
    # By the monitors' topics, the time up to which `max_lag` lets windows close without this partition.
    excused: dict[str, int] = field(default_factory=dict)
    snapshot: SnapshotStatus | None = None
    # It was read to its end in a partial block, and no whole one has come since.
    just_drained: bool = False
    # By the wall clock, when its last record was read.
    read_at: int | None = None


@dataclass(slots=True)
class Progress:
    """Where a shard stands in every source partition."""

    # By topic, then the topic's id, then partition: a topic created again starts its offsets again.
    topics: dict[str, dict[str, dict[int, PartitionProgress]]] = field(default_factory=dict)
    # By topic id, since when the blocks have not shown a topic that a pattern had brought.
    absent_since: dict[str, int] = field(default_factory=dict)

    @property
    def is_begun(self) -> bool:
        """Whether any partition has been heard from."""
        return any(partitions for ids in self.topics.values() for partitions in ids.values())

    def of(self, topic: str, topic_id: str) -> dict[int, PartitionProgress]:
        """One topic's partitions, by number. A topic that gets its first id keeps them."""
        ids = self.topics.setdefault(topic, {})
        if topic_id == ZERO_TOPIC_ID and ids:
            return next(reversed(ids.values()))
        if topic_id not in ids:
            ids[topic_id] = ids.pop(ZERO_TOPIC_ID, {})
        return ids[topic_id]

    def extend(self, block: Block, *, with_times: bool) -> int:
        """Take in a block's spans. Returns the number of offsets that they pass over."""
        # A quiet topic must get its first id too, or one that later replaces it would be taken for it.
        for topic, view in block.views.items():
            if ZERO_TOPIC_ID in self.topics.get(topic, ()):
                self.of(topic, view.id)
        partitions, missed = self.of(block.topic, block.views[block.topic].id), 0
        for span in block.spans:
            reached = partitions.setdefault(span.partition, PartitionProgress(span.start))
            missed += max(span.start - reached.offset, 0)
            if span.end >= reached.offset:
                is_racing = span.time is not None and span.time - (reached.time or span.time) > STEP
                reached.drained = span.drained and not is_racing
            if span.end > reached.offset:
                reached.read_at = max(block.written_at, reached.read_at or 0)
                reached.offset, reached.barren = span.end, span.barren and with_times
                reached.snapshot = span.snapshot if with_times else reached.snapshot
                if with_times and span.time is not None:
                    reached.time, reached.tentative, reached.ahead = span.time, span.tentative, span.ahead
        return missed

    def end_of_gap(self, block: Block) -> int | None:
        """The event time up to which records are missing before the next block. None if none are.

        Kafka deleted them from the source topic, or deleted their blocks from the updates topic.
        """
        partitions, ends = self.of(block.topic, block.views[block.topic].id), []
        for span in block.spans:
            offset = partitions[span.partition].offset if span.partition in partitions else span.start
            if span.end > offset:
                ends.append(span.time if span.start > offset else span.resumes_at)
        return max((end for end in ends if end is not None), default=None)

    def note_partial(self, block: Block) -> None:
        """Remember for the next whole block which partitions this one read to their end."""
        partitions = self.of(block.topic, block.views[block.topic].id)
        for span in block.spans:
            partitions[span.partition].just_drained = span.end == partitions[span.partition].offset

    def forget_deleted_topics(self, block: Block, named: Collection[str]) -> None:
        """After a whole block, forget the topics that a pattern had matched and that have long been gone."""
        absent = {}
        for topic, ids in list(self.topics.items()):
            for topic_id, partitions in list(ids.items()):
                for reached in partitions.values():
                    reached.just_drained = False
                view = block.views.get(topic)
                if topic not in named and (view is None or not is_same_topic(view.id, topic_id)):
                    since = self.absent_since.get(topic_id, block.written_at)
                    if block.written_at - since < _FORGOTTEN_AFTER:
                        absent[topic_id] = since
                    else:
                        del ids[topic_id]
            if not ids:
                del self.topics[topic]
        self.absent_since = absent

    def forget_times(self) -> None:
        """Keep only the offsets, because event times are now read another way."""
        for ids in self.topics.values():
            for partitions in ids.values():
                partitions |= {
                    number: PartitionProgress(reached.offset, read_at=reached.read_at)
                    for number, reached in partitions.items()
                }


class NewRows:
    """Which of a block's rows the shard has not had before. This is where a repeat is dropped.

    `is_cut` says that the block has rows past the ends of its spans, which do not count either.
    """

    def __init__(self, block: Block, unpacker: Unpacker, progress: Progress, *, is_cut: bool = False) -> None:
        self._unpacker = unpacker
        self._ends = {span.partition: span.end for span in block.spans}
        reached = progress.of(block.topic, block.views[block.topic].id)
        self._firsts = {
            span.partition: reached[span.partition].offset if span.partition in reached else span.start
            for span in block.spans
        }
        self.any_span = any(span.end > self._firsts[span.partition] for span in block.spans)
        self._all_spans = not is_cut and all(
            span.start >= self._firsts[span.partition] for span in block.spans
        )
        self._masks: dict[int, Mask] = {}

    def mask(self, origins: int) -> Mask | None:
        """Which of the rows with these origins are new. None if all are, which is the usual case."""
        if self._all_spans:
            return None
        if origins not in self._masks:
            firsts, ends = np.zeros((2, max(self._firsts) + 1), np.int64)
            firsts[list(self._firsts)] = list(self._firsts.values())
            ends[list(self._ends)] = list(self._ends.values())
            partitions, offsets = self._unpacker.origins(origins)
            self._masks[origins] = (firsts[partitions] <= offsets) & (offsets < ends[partitions])
        return self._masks[origins]

    def count(self, origins: int, rows: int) -> int:
        """How many are new, of the `rows` with these origins."""
        mask = self.mask(origins)
        return rows if mask is None else int(mask.sum())
