"""`indep-agent examples`: fetch records that an incident has touched."""

import json
import sys
from typing import Annotated

import typer

from indep_agent.cli.broker_options import Broker, Config, TopologyFile


def examples(
    topology_file: TopologyFile,
    incident_id: Annotated[str, typer.Argument(metavar="INCIDENT_ID", help="The start of the id will do.")],
    limit: Annotated[int, typer.Option(metavar="N", min=1, help="How many records to print at most.")] = 10,
    broker: Broker = None,
    config: Config = None,
) -> None:
    """Print records that an incident has touched, as JSON Lines."""
    from indep_agent.settings import load_settings
    from indep_agent.streaming.kafka.cluster import Cluster
    from indep_agent.streaming.tools.examples import fetch_examples
    from indep_agent.streaming.tools.incidents import published_incidents, with_id
    from indep_agent.terminal.progress import ProgressDisplay
    from indep_agent.topology import load_topology

    topology = load_topology(topology_file)
    cluster = Cluster(load_settings(config, broker=broker))
    incident = with_id([each.latest for each in published_incidents(cluster, topology)], incident_id)
    with ProgressDisplay(in_logs=True) as progress:
        finder = fetch_examples(cluster, topology, incident, limit, progress)
    for place, value in finder.examples():
        # Escaped to ASCII, so that a value cannot drive the terminal. JSON has no infinity, so that is text.
        print(json.dumps({**place, "value": json.loads(value, parse_constant=str)}))
    print(finder.remark(), file=sys.stderr)
