"""How far a shard has come in each source partition: the key to dropping repeats, and to the watermark."""

from collections.abc import Iterable, Mapping

import msgspec

from indep_agent.streaming.wire.blocks import Span, TopicView


class Reached(msgspec.Struct, array_like=True):
    # The first offset not yet folded.
    offset: int
    # The highest event time before it.
    time: int | None = None
    barren: bool = False


class Progress(msgspec.Struct, array_like=True):
    # By topic, then the topic's id, then partition: a topic created again starts its offsets again.
    topics: dict[str, dict[str, dict[int, Reached]]] = msgspec.field(default_factory=dict)

    @property
    def is_begun(self) -> bool:
        return any(partitions for ids in self.topics.values() for partitions in ids.values())

    def of(self, topic: str, topic_id: str) -> dict[int, Reached]:
        return self.topics.setdefault(topic, {}).setdefault(topic_id, {})

    def extend(self, topic: str, topic_id: str, spans: Iterable[Span], *, with_times: bool) -> int:
        """Take in a block's spans. Returns the number of offsets that they pass over."""
        partitions, missed = self.of(topic, topic_id), 0
        for span in spans:
            reached = partitions.setdefault(span.partition, Reached(span.start))
            missed += max(span.start - reached.offset, 0)
            if span.end > reached.offset:
                reached.offset, reached.barren = span.end, span.barren and with_times
                if with_times and span.time is not None:
                    reached.time = span.time if reached.time is None else max(reached.time, span.time)
        return missed

    def forget_times(self) -> None:
        for ids in self.topics.values():
            for partitions in ids.values():
                partitions |= {number: Reached(reached.offset) for number, reached in partitions.items()}

    def watermark(self, topics: Iterable[str], views: Mapping[str, TopicView]) -> int | None:
        """The lowest event time of the active partitions, or the highest of all if every one is idle.

        None while an active one has no time yet. A quiet partition is idle once it is folded to its end. But
        a view that the shard has already passed is stale, as a frozen worker's is, and proves no silence.
        """
        partitions = []
        for topic in filter(views.__contains__, topics):
            view = views[topic]
            known, quiet = self.of(topic, view.id), set(view.quiet)
            partitions += [
                (known.get(at) or Reached(0), end, at in quiet) for at, end in enumerate(view.ends)
            ]
        is_current = all(end is None or reached.offset <= end for reached, end, _ in partitions)
        active, idle = [], []
        for reached, end, is_quiet in partitions:
            if not (reached.barren or (is_current and is_quiet and reached.offset == end)):
                if reached.time is None:
                    return None
                active.append(reached.time)
            elif reached.time is not None:
                idle.append(reached.time)
        return min(active) if active else max(idle, default=None)
