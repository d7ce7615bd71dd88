"""What the parts of a running worker share."""

import threading
from dataclasses import dataclass, field

from indep_agent.status import WorkerStatus
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.streaming.kafka.topics import Layout
from indep_agent.topology import Topology


@dataclass(frozen=True)
class Job:
    """The cluster, topology and status of one worker."""

    cluster: Cluster
    topology: Topology
    layout: Layout
    status: WorkerStatus
    # Set when the worker is stopping, and will wait for Kafka no longer.
    abandon: threading.Event = field(default_factory=threading.Event)
