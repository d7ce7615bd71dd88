"""Fetches records that an incident has touched from the topology's source topics."""

from indep_agent.incidents.record import IncidentEvent
from indep_agent.monitoring.record import AlertEvent
from indep_agent.progress import Progress
from indep_agent.records import MessageDecoder
from indep_agent.scanning.examples import ExampleFinder
from indep_agent.streaming.history.probes import probes_of, stretches_between
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.history.table import TopicTable
from indep_agent.streaming.kafka.clients import registry_config
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.streaming.tools.access import published
from indep_agent.topology import Topology

# Of a long incident, so many records of each topic are read at first, in so many places.
_FIRST_RECORDS, _PLACES = 200_000, 8


def fetch_examples(
    cluster: Cluster, topology: Topology, incident: IncidentEvent, limit: int, progress: Progress
) -> ExampleFinder:
    """Read a sample of the incident's records, and ten times as many for as long as too few match."""
    ids = set(incident.alerts)
    alerts = [each for each in published(cluster, topology.alerts_topic, AlertEvent) if each.id in ids]
    finder, sources = ExampleFinder(topology, incident, alerts, limit), []
    for topic in cluster.topic_names():
        names = [name for name in finder.monitors if topology.reads(topic, name)]
        if names and (history := TopicHistory(cluster, topic)).size:
            progress(f"Searching {topic}", None)
            plan = topology.model_copy(update={"monitors": {name: topology.monitors[name] for name in names}})
            decoder = MessageDecoder(plan, topic, registry=registry_config(cluster.settings))
            sources.append((history, plan, stretches_between(history, decoder, *finder.period)))
    size, has_read_all = _FIRST_RECORDS // _PLACES, False
    while finder.matched < limit and not has_read_all:
        finder, has_read_all = ExampleFinder(topology, incident, alerts, limit), True
        for history, plan, stretches in sources:
            share = size // len(stretches) + 1
            has_read_all &= max(map(len, stretches.values())) <= _PLACES * share
            for batch, fetch in TopicTable(history).records(plan, *probes_of(stretches, _PLACES, share)):
                finder.add(batch, fetch)
                progress(f"Reading {history.topic}", history.progress)
        size *= 10
    return finder
