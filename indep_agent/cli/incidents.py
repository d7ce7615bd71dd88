"""`indep-agent incidents`: list a topology's incidents."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from indep_agent.cli.broker_options import Broker, Config, TopologyFile
from indep_agent.errors import printable

if TYPE_CHECKING:
    from indep_agent.incidents.record import IncidentEvent


def incidents(
    topology_file: TopologyFile,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print each one's latest record, as JSON Lines.")
    ] = False,
    broker: Broker = None,
    config: Config = None,
) -> None:
    """List a topology's incidents. Those that are firing come last."""
    import msgspec

    from indep_agent.cli.silence import describe_silences
    from indep_agent.settings import load_settings
    from indep_agent.streaming.kafka.cluster import Cluster, ClusterError
    from indep_agent.streaming.tools.incidents import published_incidents
    from indep_agent.streaming.tools.silence import active_silences
    from indep_agent.topology import load_topology

    topology = load_topology(topology_file)
    cluster = Cluster(load_settings(config, broker=broker))
    found = published_incidents(cluster, topology)
    if as_json:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines([each.latest for each in found]))
        return
    for each in found:
        print(*map(printable, _describe(each.firing or each.latest, each.latest)), "", sep="\n")
    firing = sum(not each.resolved for each in found)
    print(f"{firing:,} firing, {len(found) - firing:,} ended." if found else "No incidents.")
    try:
        print(describe_silences(active_silences(cluster, topology)), end="")
    except ClusterError as error:
        print(f"warning: {error}", file=sys.stderr)


def _describe(first: "IncidentEvent", last: "IncidentEvent") -> list[str]:
    facts = [
        first.status == "firing" and first.window_start and f"from {first.window_start}",
        last.status == "resolved" and last.window_start and f"until {last.window_start}",
        last.affected and f"about {last.affected:,} records",
        last.history and "in replayed history",
        *(f"{name}={value}" for name, value in last.labels.items()),
    ]
    head = f"{last.id}  {last.outcome or last.status}  {', '.join(fact for fact in facts if fact)}"
    return [head.rstrip(), f"  {first.message}", *([f"  {last.url}"] if last.url else [])]
