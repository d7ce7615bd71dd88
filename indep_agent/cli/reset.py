"""`indep-agent reset`: clears a topology's state, so that it is counted again."""

import sys
from typing import Annotated

import typer

from indep_agent.cli.broker_options import Broker, Config, TopologyFile
from indep_agent.errors import InputError


def reset(
    topology_file: TopologyFile,
    broker: Broker = None,
    config: Config = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
) -> None:
    """Clear a topology's state and offsets.

    Its workers must be stopped. When they start, they count the source topics again.
    """
    from indep_agent.settings import load_settings
    from indep_agent.streaming.kafka.cluster import Cluster
    from indep_agent.streaming.kafka.topics import TopicNames
    from indep_agent.streaming.tools import reset as resetting
    from indep_agent.topology import load_topology

    names = TopicNames(load_topology(topology_file).name)
    settings = load_settings(config, broker=broker)
    cluster = Cluster(settings)
    if not yes:
        print(
            f"On {settings.broker}, this deletes the topics {names.updates} and {names.changelog}, "
            f"and the groups {names.ingest_group} and {names.fold_group}.\n"
            "What the source topics no longer hold cannot be counted again. Go on? [y/N] ",
            end="",
            flush=True,
        )
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise InputError("Nothing was deleted. Answer y, or pass --yes.")
    resetting.reset(cluster, names)
    print(f"Cleared the state and offsets of {names.topology}.")
