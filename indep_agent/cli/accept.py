"""`indep-agent accept`: take a firing change as the new normal, on running workers."""

from typing import Annotated

import typer

from indep_agent.cli.broker_options import Broker, Config, TopologyFile
from indep_agent.errors import InputError


def accept(
    topology_file: TopologyFile,
    monitors: Annotated[
        list[str] | None, typer.Argument(metavar="[MONITOR...]", help="Whose change to accept.")
    ] = None,
    incident: Annotated[
        str | None, typer.Option(metavar="ID", help="Accept exactly this incident, in place of monitors.")
    ] = None,
    segment: Annotated[
        str | None, typer.Option(metavar="S", help="Only this value of 'by'. [default: all that fire]")
    ] = None,
    broker: Broker = None,
    config: Config = None,
    wait: Annotated[
        int, typer.Option(metavar="SECONDS", min=0, help="How long to wait for the workers' answer.")
    ] = 30,
) -> None:
    """Take a firing change as the new normal, on running workers."""
    from indep_agent.settings import load_settings
    from indep_agent.streaming.kafka.cluster import Cluster
    from indep_agent.streaming.tools import accept as accepting
    from indep_agent.terminal import printable, title
    from indep_agent.topology import load_topology

    if (incident is None) != bool(monitors) or (incident is not None and segment is not None):
        raise InputError("Give either --incident, or monitors with or without --segment.")
    topology = load_topology(topology_file)
    request = accepting.acceptance_of(topology, monitors or (), segment)
    cluster = Cluster(load_settings(config, broker=broker))
    if incident is not None:
        request = accepting.acceptance_of_incident(cluster, topology, incident)
    ended = accepting.accept(cluster, topology, request, wait)
    if ended is None:
        print("The request is in Kafka. No worker has come to it yet; the next that does will apply it.")
    elif not ended:
        where = ", ".join(monitors or request.monitors) + ("" if segment is None else f" [{segment}]")
        raise InputError(printable(f"No change is firing on {where}, so nothing was accepted."))
    for event in ended or ():
        print(f"Accepted: the {event.kind} alert of {title(event)} has ended.")
