"""Asks a topology's workers to take a firing change as the new normal, and waits for their answer."""

import time
from collections.abc import Sequence
from contextlib import suppress

import msgspec
from confluent_kafka import KafkaException
from msgspec.structs import replace

from indep_agent.errors import InputError, suggest
from indep_agent.monitoring.record import AlertEvent
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.incidents import stored
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.streaming.kafka.topics import TopicNames
from indep_agent.streaming.tools.access import require_topics, send_now
from indep_agent.streaming.wire.acceptance import Acceptance
from indep_agent.topology import Topology

_ALERTS_IN_A_REQUEST = 10_000


def monitors_meant(topology: Topology, name: str) -> list[str]:
    """The monitors that a name on the command line stands for, or an InputError if there are none."""
    if not (meant := topology.monitors_named(name)):
        raise InputError(f"The topology has no monitor {name!r}. {suggest(name, topology.monitors)}".strip())
    return meant


def acceptance_of_incident(cluster: Cluster, topology: Topology, written_id: str) -> Acceptance:
    """The request for the alerts that one incident has firing. The start of its id will do."""
    require_topics(cluster, topology, stored.state_topic(topology.name))
    incidents = stored.read(cluster, topology.name)[0].gathered.incidents
    meant = [each for each in incidents if each.latest.id.startswith(written_id)] if written_id else []
    if len(meant) > 1:
        raise InputError(f"The ids of {len(meant)} incidents start with {written_id!r}. Give the whole id.")
    if not meant or meant[0].latest.status == "resolved":
        raise InputError(f"No incident {written_id!r} is firing. `indep-agent incidents` lists them.")
    if not (firing := meant[0].firing_alerts()):
        raise InputError("That incident is calm at present, and ends by itself if it stays so.")
    if not (alerts := [alert for alert in firing if alert.kind != "threshold"]):
        raise InputError("That incident is the breach of a `threshold` that you wrote. Edit the threshold.")
    monitors = tuple(dict.fromkeys(alert.monitor for alert in alerts))
    return Acceptance(monitors, None, frozenset(alert.id for alert in alerts))


def acceptance_of(topology: Topology, names: Sequence[str], segment: str | None) -> Acceptance:
    """The request for these monitors. The name of a `pairs` entry stands for all of its pairs."""
    monitors = [monitor for name in names for monitor in monitors_meant(topology, name)]
    for name in monitors:
        if segment is not None and topology.monitors[name].by is None:
            raise InputError(f"The monitor {name!r} has no 'by', and so no segments. Leave out --segment.")
    return Acceptance(tuple(dict.fromkeys(monitors)), segment)


def accept(
    cluster: Cluster, topology: Topology, request: Acceptance, seconds: float
) -> list[AlertEvent] | None:
    """The alerts that ended. None if no worker had come to the request in time: it then waits in Kafka."""
    names = TopicNames(topology.name)
    shards = range(require_topics(cluster, topology, names.updates, topology.alerts_topic))
    before = TopicHistory(cluster, topology.alerts_topic).stretches
    # To every shard, as a monitor's segments can be spread over several.
    messages = [(shard, None, part.to_bytes()) for part in _in_parts(request) for shard in shards]
    written = send_now(cluster, names.updates, messages)
    offsets = {(names.updates, shard): at for (shard, _, _), at in zip(messages, written, strict=True)}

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


def _in_parts(request: Acceptance) -> list[Acceptance]:
    """Requests that each fit in a Kafka message, and together ask the same."""
    ids = sorted(request.alerts or ())
    parts = (
        frozenset(ids[at : at + _ALERTS_IN_A_REQUEST]) for at in range(0, len(ids), _ALERTS_IN_A_REQUEST)
    )
    return [replace(request, alerts=part) for part in parts] or [request]


def _ended(values: Sequence[bytes], request: Acceptance) -> list[AlertEvent]:
    ended = {}
    for value in values:
        with suppress(ValueError, RecursionError):
            event = msgspec.json.decode(value, type=AlertEvent)
            is_meant = event.monitor in request.monitors and request.segment in (None, event.segment)
            is_named = request.alerts is None or event.id in request.alerts
            if is_meant and is_named and event.status == "resolved":
                ended[event.id] = event
    return list(ended.values())
