"""Holding back the partitions that run ahead in a backfill."""

from collections import defaultdict, deque
from collections.abc import Mapping

from indep_agent.streaming.ingest.idleness import TopicSurvey
from indep_agent.streaming.ingest.partitions import Position
from indep_agent.streaming.kafka.cluster import Cluster, Partition
from indep_agent.streaming.kafka.topics import TopicNames
from indep_agent.streaming.wire.blocks import clock_of
from indep_agent.topology import Topology
from indep_agent.topology.topics import matches

# A partition is held once it leads by both of these. The records keep a short lead from costing a refetch.
LEAD_PANES = 32
LEAD_RECORDS = 200_000
# A partition with less than this left to read is not waited for.
BACKLOG_RECORDS = 20_000


class Aligner:
    """Keeps partitions close in event time, since every pane between slowest and fastest stays open."""

    def __init__(self, cluster: Cluster, topology: Topology) -> None:
        self._cluster = cluster
        self._group = TopicNames(topology.name).ingest_group
        self._clock = clock_of(topology)
        # For the names of the topics that share a watermark, the lead that their monitors allow.
        self._leads: dict[tuple[str, ...], int] = {}
        for name, monitor in topology.monitors.items():
            if monitor.pane_length:
                names, lead = topology.topics_of(name), LEAD_PANES * monitor.pane_length
                self._leads[names] = min(self._leads.get(names, lead), lead)
        self._trails: dict[Partition, deque[tuple[int, int]]] = {}

    def too_far_ahead(self, own: Mapping[Partition, Position], survey: TopicSurvey) -> frozenset[Partition]:
        """Those of this worker's partitions that should wait for the others."""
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
        held = set()
        for (topic, number), reached in earlier.items():
            groups = [names for names in self._leads if matches(names, topic)]
            peers = [time for peer, time in slowest.items() if any(matches(names, peer) for names in groups)]
            if peers and reached > min(peers) + min(map(self._leads.__getitem__, groups)):
                held.add((topic, number))
        return frozenset(held)

    def _earlier_times(self, own: Mapping[Partition, Position]) -> dict[Partition, int]:
        """The event time that each partition had reached LEAD_RECORDS ago."""
        self._trails = {partition: self._trails.get(partition, deque()) for partition in own}
        earlier = {}
        for partition, trail in self._trails.items():
            offset, time = own[partition].offset, own[partition].time
            if time is None:
                continue
            if not trail or abs(offset - trail[-1][0]) >= LEAD_RECORDS // 16:
                trail.append((offset, time))
            while len(trail) > 1 and offset - trail[1][0] >= LEAD_RECORDS:
                trail.popleft()
            if offset - trail[0][0] >= LEAD_RECORDS:
                earlier[partition] = trail[0][1]
        return earlier
