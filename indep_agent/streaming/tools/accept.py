"""Asks a topology's workers to take a firing change as the new normal, and waits for their answer."""

import time
from collections.abc import Sequence
from contextlib import suppress

from confluent_kafka import KafkaException
from msgspec.structs import replace

from indep_agent.errors import InputError, suggest
from indep_agent.monitoring.record import AlertEvent
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.incidents import stored
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.streaming.kafka.topics import TopicNames
from indep_agent.streaming.tools.access import published, require_topics, send_now
from indep_agent.streaming.tools.incidents import published_incidents, with_id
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
    require_topics(cluster, topology, stored.state_topic(topology.name), topology.incidents_topic)
    # The state knows every alert, where a published record's list may be cut short.
    open_ones = {each.latest.id: each for each in stored.read(cluster, topology.name)[0].gathered.incidents}
    known = {each.latest.id: each.latest for each in published_incidents(cluster, topology)}
    known |= {key: each.latest for key, each in open_ones.items()}
    meant = open_ones.get(with_id(known.values(), written_id).id)
    if meant is None or meant.latest.status == "resolved":
        raise InputError(f"No incident {written_id!r} is firing: it has ended already.")
    if not (firing := meant.firing_alerts()):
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
                events = published(cluster, topology.alerts_topic, AlertEvent, before)
                return list({event.id: event for event in events if _is_ended_by(request, event)}.values())
    return None


def _in_parts(request: Acceptance) -> list[Acceptance]:
    """Requests that each fit in a Kafka message, and together ask the same."""
    ids = sorted(request.alerts or ())
    parts = (
        frozenset(ids[at : at + _ALERTS_IN_A_REQUEST]) for at in range(0, len(ids), _ALERTS_IN_A_REQUEST)
    )
    return [replace(request, alerts=part) for part in parts] or [request]


def _is_ended_by(request: Acceptance, event: AlertEvent) -> bool:
    is_meant = event.monitor in request.monitors and request.segment in (None, event.segment)
    return is_meant and event.status == "resolved" and (request.alerts is None or event.id in request.alerts)
