"""Sets and lifts the silences of a topology."""

from collections.abc import Sequence

import msgspec
from confluent_kafka import KafkaException

from indep_agent.streaming.incidents.silences import Silence, Silences, silences_topic
from indep_agent.streaming.kafka.cluster import Cluster, ClusterError
from indep_agent.streaming.kafka.topics import create_topics
from indep_agent.streaming.tools.access import require_topics, send_now
from indep_agent.topology import Topology


def active_silences(cluster: Cluster, topology: Topology) -> dict[str | None, int]:
    """When each silence ends, by the name that it was set for."""
    silences = Silences(cluster, topology.name)
    try:
        silences.refresh()
    except KafkaException as error:
        raise ClusterError(f"Cannot read the silences: {error.args[0].str()}") from None
    return silences.active()


def silence(cluster: Cluster, topology: Topology, names: Sequence[str | None], until: int) -> None:
    """Silence monitors until a time, which lifts their silences if it has passed. None stands for all."""
    # With the wrong broker or file, a silence would seem to be set and hold nothing back.
    require_topics(cluster, topology, topology.alerts_topic)
    topic = silences_topic(topology.name)
    try:
        create_topics(cluster, {topic: (1, {"cleanup.policy": "compact"})})
    except KafkaException as error:
        raise ClusterError(f"Cannot reach the topic {topic!r}: {error.args[0].str()}") from None
    send_now(cluster, topic, [(0, msgspec.json.encode(n), Silence(n, until).to_bytes()) for n in names])
