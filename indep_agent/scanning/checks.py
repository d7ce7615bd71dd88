"""Finds the mistakes in a plan that only show when its sketches and decoders are built."""

from indep_agent.errors import InputError
from indep_agent.monitoring.panes import empty_sketch
from indep_agent.records import MessageDecoder
from indep_agent.topology import Plan, Topology


def check_sizes(plan: Plan) -> None:
    """Refuse a sketch that cannot be run, before any record is read."""
    for name, monitor in plan.monitors.items():
        try:
            empty_sketch(monitor)
        except InputError as error:
            raise InputError(f"monitors.{name}: {error}") from None


def check_topology(topology: Topology) -> None:
    """Refuse all that a worker would, as far as that can be told without Kafka or a Schema Registry."""
    check_sizes(topology)
    if not topology.format.needs_registry:
        for topic in topology.topics:
            MessageDecoder(topology, topic)  # refuses a column that the format does not list
