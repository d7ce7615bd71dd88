"""Reads a topology's incidents from its topic."""

from collections.abc import Iterable

from indep_agent.errors import InputError
from indep_agent.incidents.record import IncidentEvent, Standing, note_event
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.streaming.tools.access import published, require_topics
from indep_agent.topology import Topology


def published_incidents(cluster: Cluster, topology: Topology) -> list[Standing]:
    """Each incident that the topic still holds: the resolved first, and each kind in the order they began."""
    require_topics(cluster, topology, topology.incidents_topic)
    found: dict[str, Standing] = {}
    for event in published(cluster, topology.incidents_topic, IncidentEvent):
        note_event(found, event)
    return sorted(found.values(), key=lambda each: not each.resolved)


def with_id(incidents: Iterable[IncidentEvent], written: str) -> IncidentEvent:
    """The one incident whose id starts as written, or an InputError."""
    meant = [each for each in incidents if written and each.id.startswith(written)]
    if len(meant) > 1:
        raise InputError(f"The ids of {len(meant)} incidents start with {written!r}. Give the whole id.")
    if not meant:
        raise InputError(f"There is no incident {written!r}. `indep-agent incidents` lists them.")
    return meant[0]
