"""What the parts of a running worker share."""

import threading
from dataclasses import dataclass, field

from indep_agent.status import WorkerStatus
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.streaming.kafka.topics import TopicLayout
from indep_agent.topology import Topology


@dataclass(frozen=True)
class Job:
    """What every part of one worker is given: the cluster, the topology, its topics and the status."""

    cluster: Cluster
    topology: Topology
    layout: TopicLayout
    status: WorkerStatus
    # Set when the worker is stopping, and will wait for Kafka no longer.
    abandon: threading.Event = field(default_factory=threading.Event)
