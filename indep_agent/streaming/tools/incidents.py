"""Reads a topology's incidents from its topic."""

from contextlib import suppress

import msgspec

from indep_agent.incidents.record import IncidentEvent
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.streaming.tools.access import require_topics
from indep_agent.topology import Topology


def published_incidents(cluster: Cluster, topology: Topology) -> list[list[IncidentEvent]]:
    """For each incident that the topic still holds: its last firing event, and its end if it is over.

    The resolved come first, and each kind in the order in which they began.
    """
    require_topics(cluster, topology, topology.incidents_topic)
    found: dict[str, dict[str, IncidentEvent]] = {}
    for messages in TopicHistory(cluster, topology.incidents_topic).read():
        for message in messages:
            # Other programs can write to the topic too.
            with suppress(ValueError, RecursionError):
                event = msgspec.json.decode(message.value() or b"", type=IncidentEvent)
                known = found.setdefault(event.id, {})
                if event.revision >= known.get(event.status, event).revision:
                    known[event.status] = event
    in_order = (sorted(known.values(), key=lambda event: event.revision) for known in found.values())
    # An end that the fault has outlived is left out.
    incidents = [events[-1:] if events[-1].status == "firing" else events for events in in_order]
    return sorted(incidents, key=lambda events: events[-1].status == "firing")
