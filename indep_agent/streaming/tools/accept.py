"""Asks a topology's workers to take a firing change as the new normal, and waits for their answer."""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress

import msgspec
from confluent_kafka import KafkaException

from indep_agent.errors import InputError, suggest
from indep_agent.monitoring.record import AlertEvent
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.kafka.cluster import Cluster, ClusterError
from indep_agent.streaming.kafka.sender import Abandoned, Sender
from indep_agent.streaming.kafka.topics import TopicNames
from indep_agent.streaming.wire.acceptance import Acceptance
from indep_agent.topology import Topology

_SEND_SECONDS = 30


def acceptance_of(topology: Topology, names: Sequence[str], segment: str | None) -> Acceptance:
    """The request for these monitors. The name of a `pairs` entry stands for all of its pairs."""
    monitors: list[str] = []
    for name in names:
        meant = (
            [name]
            if name in topology.monitors
            else [m for m in topology.monitors if m.startswith(f"{name}.")]
        )
        if not meant:
            raise InputError(
                f"The topology has no monitor {name!r}. {suggest(name, topology.monitors)}".strip()
            )
        monitors += meant
    for name in monitors:
        if segment is not None and topology.monitors[name].by is None:
            raise InputError(f"The monitor {name!r} has no 'by', and so no segments. Leave out --segment.")
    return Acceptance(tuple(dict.fromkeys(monitors)), segment)


def accept(
    cluster: Cluster, topology: Topology, request: Acceptance, seconds: float
) -> list[AlertEvent] | None:
    """The alerts that ended. None if no worker had come to the request in time: it then waits in Kafka."""
    names = TopicNames(topology.name)
    try:
        if not {names.updates, topology.alerts_topic}.issubset(cluster.topic_names()):
            raise InputError(
                f"No worker has run the topology {topology.name!r} on {cluster.settings.broker}."
            )
        shards = range(cluster.describe([names.updates])[names.updates].partitions)
    except KafkaException as error:
        raise ClusterError(f"Cannot reach the topology's topics: {error.args[0].str()}") from None
    before = TopicHistory(cluster, topology.alerts_topic).stretches
    # To every shard, as a monitor's segments can be spread over several.
    offsets = dict(
        zip(((names.updates, at) for at in shards), _send(cluster, names, shards, request), strict=True)
    )

    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(0.2)
        with suppress(KafkaException):
            # A shard commits an offset once it has stored and published what came before it.
            commits = cluster.committed(names.fold_group, offsets)
            if all(at in commits and commits[at].offset > offset for at, offset in offsets.items()):
                alerts = TopicHistory(cluster, topology.alerts_topic)
                since = {
                    at: range(before.get(at, range(0)).stop, s.stop) for at, s in alerts.stretches.items()
                }
                values = [message.value() or b"" for batch in alerts.read(since) for message in batch]
                return _ended(values, request)
    return None


def _send(cluster: Cluster, names: TopicNames, shards: range, request: Acceptance) -> list[int]:
    abandon = threading.Event()
    timer = threading.Timer(_SEND_SECONDS, abandon.set)
    timer.start()
    try:
        sender = Sender(cluster.settings, abandon)
        for shard in shards:
            sender.send(names.updates, shard, None, request.to_bytes())
        return sender.wait()
    except Abandoned:
        raise ClusterError(f"Kafka did not take the request in {_SEND_SECONDS} seconds. Try again.") from None
    finally:
        timer.cancel()


def _ended(values: Sequence[bytes], request: Acceptance) -> list[AlertEvent]:
    ended = {}
    for value in values:
        with suppress(ValueError, RecursionError):
            event = msgspec.json.decode(value, type=AlertEvent)
            is_meant = event.monitor in request.monitors and request.segment in (None, event.segment)
            if is_meant and event.status == "resolved":
                ended[event.id] = event
    return list(ended.values())
