"""A look at all source partitions, whoever reads them, to tell which have gone quiet.

A quiet partition stops holding windows open. The look is taken after each batch is read and travels with it,
so no batch can close a window on the strength of a silence that had already ended.
"""

import logging
import math
import time
from dataclasses import dataclass, field

from indep_agent.errors import suggest
from indep_agent.streaming.kafka.cluster import Cluster, Partition, TopicInfo, partitions_of
from indep_agent.streaming.wire.blocks import TopicView
from indep_agent.topology import Topology
from indep_agent.topology.topics import is_pattern, matches
from indep_agent.units import SECOND

log = logging.getLogger(__name__)

EMPTY_SECONDS = 10
# A list of all topics is large on some clusters, so it is not asked for with every survey.
_LISTING_SECONDS = 2
# A topic is dormant when all of it has been quiet for so many times `idle_after`.
_DORMANT_AFTER = 10
# A silence is reported to the shards so many times before it can fire, at intervals within these bounds.
_REPORTS, _REPORT_SECONDS = 10, (1.0, 10.0)
# A longer time between two look-ups, in those intervals, is a break: Kafka may have been down meanwhile.
_BREAK_INTERVALS = 3


@dataclass(frozen=True)
class TopicSurvey:
    """The source topics at one moment: where each partition ends, and which are quiet."""

    topics: dict[str, TopicInfo]
    ends: dict[Partition, int]
    quiet: frozenset[Partition]
    dormant: frozenset[str] = frozenset()
    # By topic, as in `TopicView`. That it grows is no news by itself.
    unchanged: dict[str, tuple[int, int]] = field(default_factory=dict, compare=False)

    def views(self) -> dict[str, TopicView]:
        """The survey as a block carries it."""
        return {
            topic: TopicView(
                info.id,
                [self.ends.get((topic, number)) for number in range(info.partitions)],
                [number for number in range(info.partitions) if (topic, number) in self.quiet],
                topic in self.dormant,
                self.unchanged.get(topic),
            )
            for topic, info in self.topics.items()
        }


def _silence_interval(topology: Topology) -> float | None:
    limits = [
        spec.alerts.stale or max(spec.step_length or spec.window or 0, topology.idle_after)
        for spec in topology.monitors.values()
        if spec.watches_silence
    ]
    shortest, longest = _REPORT_SECONDS
    return min(max(min(limits) / SECOND / _REPORTS, shortest), longest) if limits else None


class Surveyor:
    """Takes surveys, and remembers when each partition last grew."""

    def __init__(self, cluster: Cluster, topology: Topology) -> None:
        self._cluster = cluster
        self._topology = topology
        self._patterns = list(filter(is_pattern, topology.topics))
        self._named = [topic for topic in topology.topics if not is_pattern(topic)]
        # The topics to read: those that are named, whether or not they exist, and those that match.
        self.wanted: list[str] = []
        self._next_listing = 0.0
        self._idle_after = topology.idle_after / SECOND
        # The sets of topics that must agree before a window closes.
        self._groups = {topology.topics_of(name) for name, spec in topology.monitors.items() if spec.window}
        self._together: list[list[str]] = []
        self.timed: set[str] = set()
        self._moved_at: dict[Partition, float] = {}
        self._missing: set[str] = set()
        self._report_empty_at = time.monotonic() + EMPTY_SECONDS
        self._own_prefixes = (
            f"{topology.name}-indep-",
            topology.estimates_topic,
            topology.alerts_topic,
            topology.rejected_topic,
        )
        # The seconds between two blocks that tell the shards of a silence. None if no monitor asks.
        self.silence_interval = _silence_interval(topology)
        # By the wall clock, since when each topic's ends have been the same, and when they were last asked.
        self._unchanged_since: dict[str, int] = {}
        self._asked_at = 0
        self.latest = TopicSurvey({}, {}, frozenset())
        self.taken_at = 0.0

    def look(self) -> TopicSurvey:
        """Take a survey now. Raises KafkaException if it should be tried again."""
        if time.monotonic() >= self._next_listing:
            self._list_topics()
        topics = self._cluster.describe(self.wanted) if self.wanted else {}
        unmatched = {each for each in self._patterns if not any(matches([each], topic) for topic in topics)}
        self._report_missing(set(self._named) - topics.keys() | unmatched)
        asked_at = int(time.time() * SECOND)
        ends = self._cluster.ends(partitions_of(topics.items()))
        now = self.taken_at = time.monotonic()
        if now >= self._report_empty_at:
            # A partition that did not answer may well have records.
            filled = {at[0] for at in partitions_of(topics.items()) if ends.get(at) != 0}
            self._report_empty((topics.keys() & self._named) - filled)
        moved = {partition for partition, end in ends.items() if self.latest.ends.get(partition) != end}
        waking = self._waking(moved)
        self._moved_at = {
            partition: now if partition in moved or partition[0] in waking else self._moved_at[partition]
            for partition in ends
        }
        quiet = frozenset(
            partition
            for partition, moved_at in self._moved_at.items()
            if partition[0] in self.timed and now - moved_at >= self._idle_after
        )
        long_ago = now - _DORMANT_AFTER * self._idle_after
        stirring = {topic for (topic, _), moved_at in self._moved_at.items() if moved_at > long_ago}
        dormant = frozenset(self.timed & topics.keys() - stirring)
        self.latest = TopicSurvey(topics, ends, quiet, dormant, self._unchanged(topics, ends, asked_at))
        return self.latest

    def _unchanged(
        self, topics: dict[str, TopicInfo], ends: dict[Partition, int], asked_at: int
    ) -> dict[str, tuple[int, int]]:
        """For each topic whose every end is what the last look-up found, the time that it has been so."""
        if self.silence_interval is None:
            return {}
        answered_at, before = int(time.time() * SECOND), self.latest
        is_unbroken = 0 <= answered_at - self._asked_at <= _BREAK_INTERVALS * self.silence_interval * SECOND
        same = {topic for topic, info in topics.items() if is_unbroken and before.topics.get(topic) == info}
        same -= {at[0] for at in partitions_of(topics.items()) if ends.get(at, -1) != before.ends.get(at)}
        self._asked_at = asked_at
        self._unchanged_since = {
            topic: self._unchanged_since[topic] if topic in same else answered_at for topic in topics
        }
        return {topic: (self._unchanged_since[topic], asked_at) for topic in same}

    def _list_topics(self) -> None:
        listed = self._cluster.topic_names() if self._patterns else []
        self.wanted = list(dict.fromkeys([*self._named, *filter(self._topology.reads, sorted(listed))]))
        self._together = [[topic for topic in self.wanted if matches(names, topic)] for names in self._groups]
        self.timed = {topic for topics in self._together for topic in topics}
        self._next_listing = time.monotonic() + _LISTING_SECONDS if self._patterns else math.inf

    def _waking(self, moved: set[Partition]) -> set[str]:
        """Topics that were wholly quiet until now. Their other partitions get time to wake as well."""
        stirred = {topic for topic, _ in moved}
        busy = {topic for topic, _ in self.latest.ends.keys() - self.latest.quiet}
        return {
            topic
            for topics in self._together
            if stirred.intersection(topics) and not busy.intersection(topics)
            for topic in topics
        }

    def _report_missing(self, missing: set[str]) -> None:
        for topic in sorted(missing - self._missing):
            if is_pattern(topic):
                log.warning("Waiting for a topic that matches %s, as none does.", topic)
            else:
                log.warning("Waiting for the topic %r, which does not exist. %s", topic, self._hint(topic))
        self._missing = missing

    def _report_empty(self, topics: set[str]) -> None:
        """Where topics are created on first use, this is all that shows of a misspelt name."""
        self._report_empty_at = float("inf")
        for topic in sorted(topics):
            log.warning("No records in the topic %r yet. %s", topic, self._hint(topic))

    def _hint(self, topic: str) -> str:
        ours = ("__", *self._own_prefixes)
        names = self._cluster.topic_names()
        return suggest(topic, [name for name in names if name != topic and not name.startswith(ours)])
