"""Back-pressure: when ingest must hold a partition back, or wait for the shards."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Mapping

from confluent_kafka import KafkaException

from indep_agent.streaming.ingest.idleness import Survey
from indep_agent.streaming.ingest.source import Position
from indep_agent.streaming.kafka.cluster import Cluster, Partition
from indep_agent.streaming.kafka.sender import Abandoned
from indep_agent.streaming.kafka.topics import Names
from indep_agent.streaming.wire.blocks import clock_of
from indep_agent.topology import Topology

# A partition is held once it leads by both of these. The records keep a short lead from costing a refetch.
LEAD_PANES = 32
LEAD_RECORDS = 200_000
# A partition with less than this left to read is not waited for.
BACKLOG_RECORDS = 20_000

# Of the 5 MB that the embedded broker keeps of a partition, what one writer may have unread there.
EMBEDDED_UNREAD_BYTES = 1_500_000
EMBEDDED_MESSAGE_BYTES = 400_000


class Aligner:
    """Every pane between the slowest partition and the fastest is open, so a backfill keeps them close."""

    def __init__(self, cluster: Cluster, topology: Topology) -> None:
        self._cluster = cluster
        self._group = Names(topology.name).ingest_group
        self._clock = clock_of(topology)
        self._peers: dict[str, set[str]] = defaultdict(set)
        self._lead: dict[str, int] = {}
        for name, monitor in topology.monitors.items():
            for topic in topology.topics_of(name) if monitor.pane_length else ():
                lead = LEAD_PANES * (monitor.pane_length or 0)
                self._lead[topic] = min(self._lead.get(topic, lead), lead)
                self._peers[topic].update(topology.topics_of(name))
        self._trails: dict[Partition, deque[tuple[int, int]]] = {}

    def too_far_ahead(self, own: Mapping[Partition, Position], survey: Survey) -> frozenset[Partition]:
        earlier = self._earlier_times(own)
        if not earlier:
            return frozenset()
        positions = dict(own)
        # Other workers' progress is in the metadata of their commits.
        for partition, commit in self._cluster.committed(
            self._group, survey.ends.keys() - own.keys()
        ).items():
            if position := Position.of_commit(commit, survey.topics[partition[0]].id, self._clock):
                positions[partition] = position
        slowest: dict[str, float] = defaultdict(lambda: float("inf"))
        for partition, end in survey.ends.items():
            position = positions.get(partition, Position("", 0))
            if end - position.offset > BACKLOG_RECORDS:
                time = float("-inf") if position.time is None else position.time
                slowest[partition[0]] = min(slowest[partition[0]], time)
        return frozenset(
            (topic, number)
            for (topic, number), time in earlier.items()
            if time > min(slowest[peer] for peer in self._peers[topic]) + self._lead[topic]
        )

    def _earlier_times(self, own: Mapping[Partition, Position]) -> dict[Partition, int]:
        """The event time that each partition had reached LEAD_RECORDS ago."""
        self._trails = {partition: self._trails.get(partition, deque()) for partition in own}
        earlier = {}
        for partition, trail in self._trails.items():
            offset, time = own[partition].offset, own[partition].time
            if time is None or partition[0] not in self._lead:
                continue
            if not trail or abs(offset - trail[-1][0]) >= LEAD_RECORDS // 16:
                trail.append((offset, time))
            while len(trail) > 1 and offset - trail[1][0] >= LEAD_RECORDS:
                trail.popleft()
            if offset - trail[0][0] >= LEAD_RECORDS:
                earlier[partition] = trail[0][1]
        return earlier


class ShortLog:
    """Keeps a writer from pushing unread messages out of the embedded broker, which drops them in silence."""

    def __init__(self, read_up_to: Callable[[list[Partition]], Mapping[Partition, int]], limit: int) -> None:
        self._read_up_to = read_up_to
        self._limit = limit
        self._unread: dict[Partition, deque[tuple[int, int]]] = defaultdict(deque)
        self._bytes: dict[Partition, int] = defaultdict(int)

    def wrote(self, partition: Partition, offset: int, size: int) -> None:
        self._unread[partition].append((offset, size))
        self._bytes[partition] += size

    def has_room(self) -> bool:
        if full := self._full():
            try:
                reached = self._read_up_to(full)
            except KafkaException:
                return False
            for partition, offset in reached.items():
                unread = self._unread[partition]
                while unread and unread[0][0] < offset:
                    self._bytes[partition] -= unread.popleft()[1]
        return not self._full()

    def wait_for_room(self, abandon: threading.Event) -> None:
        while not self.has_room():
            if abandon.wait(0.1):
                raise Abandoned

    def _full(self) -> list[Partition]:
        return [partition for partition, size in self._bytes.items() if size > self._limit]
