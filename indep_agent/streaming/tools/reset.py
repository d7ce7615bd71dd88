"""Clearing a topology's state and offsets, so that its next worker starts as a new one would."""

import time

from confluent_kafka import KafkaError, KafkaException

from indep_agent.streaming.kafka.cluster import Cluster, ClusterError, code_of
from indep_agent.streaming.kafka.topics import TopicNames

_SECONDS = 30


def reset(cluster: Cluster, names: TopicNames) -> None:
    """Delete a topology's internal topics and groups.

    Source and output topics are left as they are. Safe to run again if it is interrupted.
    """
    if cluster.embedded:
        raise ClusterError("The embedded broker cannot delete anything. Start it again: it keeps nothing.")
    groups, topics = [names.fold_group, names.ingest_group], [names.updates, names.changelog]
    try:
        for group in groups:
            if members := _members(cluster, group):
                raise ClusterError(
                    f"Workers are still running: the group {group!r} has {members}. Stop them, and try again."
                )
        # The groups go first. If the reset stops there, shards drop the records that are read again.
        for answer in cluster.admin.delete_consumer_groups(groups, request_timeout=_SECONDS).values():
            _raise_unless(answer.exception(), KafkaError.GROUP_ID_NOT_FOUND)
        for answer in cluster.admin.delete_topics(topics, request_timeout=_SECONDS).values():
            _raise_unless(answer.exception(), KafkaError.UNKNOWN_TOPIC_OR_PART)
        deadline = time.monotonic() + _SECONDS
        while cluster.describe(topics) and time.monotonic() < deadline:
            time.sleep(0.1)
    except KafkaException as error:
        raise ClusterError(f"The reset did not finish: {error.args[0].str()} Run it again.") from None


def _members(cluster: Cluster, group: str) -> int:
    answer = cluster.admin.describe_consumer_groups([group], request_timeout=_SECONDS)[group]
    _raise_unless(answer.exception(), KafkaError.GROUP_ID_NOT_FOUND)
    return 0 if answer.exception() else len(answer.result().members)


def _raise_unless(error: BaseException | None, harmless: int) -> None:
    if error is not None and not (isinstance(error, KafkaException) and code_of(error) == harmless):
        raise error
