"""The topics and consumer groups that belong to a topology, and their creation."""

import logging
import time
from dataclasses import dataclass

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import ConfigResource, ResourceType
from confluent_kafka.cimpl import NewTopic

from indep_agent.streaming.kafka.cluster import REQUEST_SECONDS, Cluster, ClusterError, TopicInfo, code_of
from indep_agent.topology import Topology
from indep_agent.units import MIB, SECOND, format_duration

log = logging.getLogger(__name__)

# The most that the worker puts in one message; Kafka's default limit is a little over 1 MiB.
MAX_MESSAGE_BYTES = 900_000
MAX_REJECTED_BYTES = 64 * MIB
UPDATES_SUFFIX = "-indep-updates"

_CREATE_SECONDS = 30


@dataclass(frozen=True)
class TopicNames:
    """The names of a topology's internal topics and groups."""

    topology: str

    @property
    def updates(self) -> str:
        """The topic that carries blocks to the shards."""
        return self.topology + UPDATES_SUFFIX

    @property
    def changelog(self) -> str:
        """The topic that holds the shards' state."""
        return f"{self.topology}-indep-changelog"

    @property
    def ingest_group(self) -> str:
        """The group that shares out the source partitions."""
        return f"{self.topology}-indep-ingest"

    @property
    def fold_group(self) -> str:
        """The group that shares out the shards."""
        return f"{self.topology}-indep-fold"


@dataclass(frozen=True)
class TopicLayout(TopicNames):
    """A topology's topics as they are in the cluster: their names, with their numbers of partitions."""

    shards: int
    # Kafka's id of the changelog topic, which changes with a reset.
    changelog_id: str
    estimates_partitions: int
    alerts_partitions: int


def prepare(cluster: Cluster, topology: Topology) -> TopicLayout:
    """Create whichever topics are missing, and refuse existing ones that would lose state."""
    names, settings = TopicNames(topology.name), cluster.settings
    try:
        internal = cluster.describe([names.updates, names.changelog])
        shards = next((info.partitions for info in internal.values()), settings.shards)
        # The values are compressed already, so a broker that compressed them would gain nothing.
        as_written = {"compression.type": "producer", "max.message.bytes": str(MIB)}
        found = create_topics(
            cluster,
            {
                names.updates: (
                    shards,
                    {
                        **as_written,
                        "cleanup.policy": "delete",
                        "retention.ms": str(settings.updates_retention),
                    },
                ),
                # Recovery reads all that is not yet compacted, so compact early and often.
                names.changelog: (
                    shards,
                    {
                        **as_written,
                        "cleanup.policy": "compact",
                        "segment.bytes": str(64 * MIB),
                        "segment.ms": str(600 * SECOND),
                        "delete.retention.ms": str(600 * SECOND),
                        "min.cleanable.dirty.ratio": "0.3",
                    },
                ),
                topology.estimates_topic: (-1, {}),
                topology.alerts_topic: (-1, {}),
                topology.rejected_topic: (-1, {"max.message.bytes": str(MAX_REJECTED_BYTES)}),
            },
        )
    except KafkaException as error:
        raise ClusterError(
            f"Kafka at {settings.broker} answered, but then: {error.args[0].str()}. "
            f"Check that the addresses it advertises ({', '.join(cluster.advertised)}) can be reached."
        ) from None
    updates, changelog = found[names.updates], found[names.changelog]
    if updates.partitions != changelog.partitions:
        raise ClusterError(
            f"{names.updates} has {updates.partitions} partitions and {names.changelog} has "
            f"{changelog.partitions}; they must match. 'indep-agent reset' starts the topology afresh."
        )
    _require_compaction(cluster, names.changelog)
    _report_settings_ignored(cluster, names.updates, updates)
    return TopicLayout(
        topology.name,
        updates.partitions,
        changelog.id,
        found[topology.estimates_topic].partitions,
        found[topology.alerts_topic].partitions,
    )


def create_topics(cluster: Cluster, wanted: dict[str, tuple[int, dict[str, str]]]) -> dict[str, TopicInfo]:
    """Create those of the topics that are missing, and describe them all.

    Each topic comes with its partition count, -1 for the broker's default, and its settings.
    """
    found = cluster.describe(wanted)
    for topic in [topic for topic in wanted if topic not in found]:
        _create(cluster, topic, *wanted[topic])
    deadline = time.monotonic() + _CREATE_SECONDS
    while len(found := cluster.describe(wanted)) < len(wanted):
        if time.monotonic() > deadline:
            raise ClusterError(f"Kafka created {', '.join(wanted.keys() - found)}, but does not show it.")
        time.sleep(0.1)
    return found


def _create(cluster: Cluster, topic: str, partitions: int, config: dict[str, str]) -> None:
    request = NewTopic(topic, partitions, cluster.settings.replication_factor or -1, config=config)
    try:
        cluster.admin.create_topics([request], request_timeout=_CREATE_SECONDS)[topic].result()
        log.info("Created the topic %s.", topic)
    except KafkaException as error:
        essential = {key: value for key, value in config.items() if key in ("cleanup.policy", "retention.ms")}
        if code_of(error) in (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG) and config != essential:
            # Hosted clusters fix or bound many settings.
            log.warning("Creating %s with fewer settings, as Kafka said: %s", topic, error.args[0].str())
            _create(cluster, topic, partitions, essential)
        elif code_of(error) != KafkaError.TOPIC_ALREADY_EXISTS:
            raise ClusterError(f"Cannot create the topic {topic!r}: {error.args[0].str()}") from None


def _report_settings_ignored(cluster: Cluster, topic: str, info: TopicInfo) -> None:
    """Warn of each setting that applies only when the topics are created, and now says otherwise."""
    settings, given = cluster.settings, cluster.settings.model_fields_set
    if "shards" in given and settings.shards != info.partitions:
        log.warning(
            "The setting shards is %d, but the topology keeps its %d shards, the partitions of %s. %s",
            settings.shards,
            info.partitions,
            topic,
            "The embedded broker has no other number."
            if cluster.embedded
            else "To change that, stop the workers and run 'indep-agent reset'.",
        )
    if cluster.embedded:
        return
    if settings.replication_factor not in (None, info.replicas):
        log.warning(
            "The setting replication_factor is %d, but %s keeps its %d. Change that with Kafka's own tools.",
            settings.replication_factor,
            topic,
            info.replicas,
        )
    retention = _config_of(cluster, topic, "retention.ms") if "updates_retention" in given else None
    if retention not in (None, str(settings.updates_retention)):
        log.warning(
            "The setting updates_retention is %s, but %s keeps retention.ms=%s. Change that on the topic.",
            format_duration(settings.updates_retention),
            topic,
            retention,
        )


def _config_of(cluster: Cluster, topic: str, key: str) -> str | None:
    """One of a topic's settings, or None if Kafka does not tell."""
    resource = ConfigResource(ResourceType.TOPIC, topic)
    try:
        answers = cluster.admin.describe_configs([resource], request_timeout=REQUEST_SECONDS)
        return answers[resource].result()[key].value
    except KafkaException as error:
        log.warning("Cannot check %s of %s: %s", key, topic, error.args[0].str())
        return None


def _require_compaction(cluster: Cluster, topic: str) -> None:
    if not cluster.embedded and (policy := _config_of(cluster, topic, "cleanup.policy")) not in (
        None,
        "compact",
    ):
        raise ClusterError(
            f"The topic {topic!r} has cleanup.policy={policy}, under which Kafka would delete live state. "
            "Set it to compact."
        )
