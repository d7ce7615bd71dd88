"""`indep-agent silence`: hold notifications back for a while, or lift that."""

import time
from collections.abc import Mapping
from typing import Annotated

import typer

from indep_agent.cli.broker_options import Broker, Config, TopologyFile
from indep_agent.errors import InputError, printable
from indep_agent.units import DAY, SECOND, format_instant, parse_duration

_LONGEST = 366 * DAY


def silence(
    topology_file: TopologyFile,
    duration: Annotated[
        str | None, typer.Option("--for", metavar="DURATION", help="For how long from now, such as 1h.")
    ] = None,
    monitors: Annotated[
        list[str] | None,
        typer.Option("--monitor", metavar="M", help="Only this monitor. Repeatable. [default: all]"),
    ] = None,
    lift: Annotated[bool, typer.Option("--lift", help="End those silences, or all, at once.")] = False,
    broker: Broker = None,
    config: Config = None,
) -> None:
    """Hold notifications back for a while. What still fires when that ends is sent then."""
    from indep_agent.settings import load_settings
    from indep_agent.streaming.kafka.cluster import Cluster
    from indep_agent.streaming.tools import silence as silencing
    from indep_agent.streaming.tools.accept import monitors_meant
    from indep_agent.topology import load_topology

    if lift == (duration is not None):
        raise InputError("Give either --for, with a duration such as 1h, or --lift.")
    if (length := 0 if duration is None else parse_duration(duration)) > _LONGEST:
        raise InputError("A silence lasts a year at most.")
    topology = load_topology(topology_file)
    for name in monitors if monitors and length else ():
        monitors_meant(topology, name)
    cluster = Cluster(load_settings(config, broker=broker))
    if length:
        silencing.silence(cluster, topology, monitors or [None], int(time.time() * SECOND) + length)
    else:
        active = silencing.active_silences(cluster, topology)
        if missing := [name for name in monitors or () if name not in active]:
            raise InputError(
                f"No silence was set for {missing[0]!r}. Without --monitor, every silence is lifted."
            )
        silencing.silence(cluster, topology, monitors or list(active), 0)
    print(describe_silences(silencing.active_silences(cluster, topology)) or "Nothing is silenced.\n", end="")


def describe_silences(silences: Mapping[str | None, int]) -> str:
    """A line for each silence."""
    return "".join(
        f"Silenced until {format_instant(until // SECOND * SECOND)}: {printable(name or 'all monitors')}.\n"
        for name, until in silences.items()
    )
