"""Where a topology's history ends, in offsets and in event time.

The history is what the source topics held when the topology first ran. Its incidents notify nobody.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from confluent_kafka import KafkaException

from indep_agent.data.columns import Ints
from indep_agent.records import MessageDecoder
from indep_agent.records.times import NO_TIME
from indep_agent.streaming.history.probes import probes_of
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.job import Job
from indep_agent.streaming.kafka.clients import registry_config
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.topology import Topology
from indep_agent.units import SECOND

# A partition that is out of time order has its latest record anywhere, so it is probed throughout.
_PROBES = 8
_RECORDS_IN_A_PROBE = 200
_STRAYS = 10
# From the commit of a record to the alerts that it raises.
_FOLD_SECONDS = 5
_STALLED_SECONDS, _LONGEST_SECONDS = 30, 300


def source_topics(cluster: Cluster, topology: Topology) -> set[str]:
    """The topics that exist now, and that the topology reads."""
    return set(filter(topology.reads, cluster.topic_names()))


def histories_of(cluster: Cluster, topology: Topology) -> list[TopicHistory]:
    """What each source topic holds now."""
    present = sorted(source_topics(cluster, topology))
    return [history for topic in present if (history := TopicHistory(cluster, topic)).size]


def ends_of(histories: Sequence[TopicHistory]) -> list[tuple[str, int, int]]:
    """The topic, the number and the end offset of each partition that holds anything."""
    return [(each.topic, at, span.stop) for each in histories for at, span in each.stretches.items() if span]


class ReadingUpTo:
    """Follows the workers as they read the source topics up to some offsets."""

    def __init__(self, job: Job, ends: Sequence[tuple[str, int, int]]) -> None:
        self._job, self._ends = job, {(topic, at): end for topic, at, end in ends}
        self._began_at = self._advanced_at = time.monotonic()
        self._checked_at, self._unread = -math.inf, math.inf
        self._read_at = math.inf if ends else -math.inf

    def is_done(self) -> bool:
        """Whether those records have been read, and have had time to raise their alerts."""
        now = time.monotonic()
        if self._read_at == math.inf and now > self._checked_at + 1:
            self._checked_at = now
            with suppress(KafkaException):
                commits = self._job.cluster.committed(self._job.layout.ingest_group, self._ends)
                unread = sum(
                    max(end - (commits[at].offset if at in commits else 0), 0)
                    for at, end in self._ends.items()
                )
                if unread < self._unread:
                    self._unread, self._advanced_at = unread, now
                if not unread:
                    self._read_at = now
        return now >= self._read_at + _FOLD_SECONDS

    def is_overdue(self) -> bool:
        """Whether the reading has stalled, or takes too long for a notification to wait for it."""
        return time.monotonic() > min(self._advanced_at + _STALLED_SECONDS, self._began_at + _LONGEST_SECONDS)


def latest_times(topology: Topology, histories: Sequence[TopicHistory]) -> dict[str, int]:
    """About the latest event time in each topic that has any."""
    return {each.topic: time for each in histories if (time := _latest_time(topology, each)) is not None}


def _latest_time(topology: Topology, history: TopicHistory) -> int | None:
    if not (longest := max(monitor.window or 0 for monitor in topology.monitors.values())):
        return None
    found = [np.empty(0, np.int64), *_times(topology, history)]
    times = np.sort(np.concatenate(found))[::-1]
    if not len(times := times[times != NO_TIME]):
        return None
    # A few records from a wrong clock close no window, so what comes before them is not history.
    trusted = times[min(_STRAYS, len(times) // 2)]
    return min(int(times[times <= trusted + longest][0]), int(time.time() * SECOND))


def _times(topology: Topology, history: TopicHistory) -> Iterator[Ints]:
    decoder = MessageDecoder(topology, history.topic, registry=registry_config(history.cluster.settings))
    for messages in history.read(*probes_of(history.stretches, _PROBES, _RECORDS_IN_A_PROBE)):
        if (times := decoder.decode(messages).times) is not None:
            yield times
