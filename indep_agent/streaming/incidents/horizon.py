"""Where a topology's history ends, in offsets and in event time.

The history is what the source topics held when the topology first ran. Its incidents notify nobody.
"""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.records import MessageDecoder
from indep_agent.records.times import NO_TIME
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.kafka.clients import registry_config
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.topology import Topology
from indep_agent.units import SECOND

# A partition that is out of time order has its latest record anywhere, so it is probed throughout.
_PROBES = 8
_RECORDS_IN_A_PROBE = 200
_STRAYS = 10


def histories_of(cluster: Cluster, topology: Topology) -> list[TopicHistory]:
    """What each source topic holds now."""
    present = [topic for topic in cluster.topic_names() if topology.reads(topic)]
    return [history for topic in present if (history := TopicHistory(cluster, topic)).size]


def latest_time(topology: Topology, histories: Sequence[TopicHistory]) -> int | None:
    """About the latest event time in them, or None if they have none."""
    if not (longest := max(monitor.window or 0 for monitor in topology.monitors.values())):
        return None
    found = [np.empty(0, np.int64), *(times for each in histories for times in _times(topology, each))]
    times = np.sort(np.concatenate(found))[::-1]
    if not len(times := times[times != NO_TIME]):
        return None
    # A few records from a wrong clock close no window, so what comes before them is not history.
    trusted = times[min(_STRAYS, len(times) // 2)]
    return min(int(times[times <= trusted + longest][0]), int(time.time() * SECOND))


def _times(topology: Topology, history: TopicHistory) -> Iterator[Ints]:
    decoder = MessageDecoder(topology, history.topic, registry=registry_config(history.cluster.settings))
    probes = [
        {
            at: span[len(span) * (probe - 1) // _PROBES : len(span) * probe // _PROBES][-_RECORDS_IN_A_PROBE:]
            for at, span in history.stretches.items()
        }
        for probe in range(1, _PROBES + 1)
    ]
    for messages in history.read(*probes):
        if (times := decoder.decode(messages).times) is not None:
            yield times
