"""`indep-agent worker`: runs a topology against Kafka."""

import signal
import sys
from typing import Annotated

import typer

from indep_agent.cli.broker_options import Broker, Config, TopologyFile


def worker(
    topology_file: TopologyFile,
    broker: Broker = None,
    config: Config = None,
    port: Annotated[
        int | None, typer.Option(help="For /metrics and the page; 0 picks one. [default: 6066]")
    ] = None,
    host: Annotated[
        str | None, typer.Option(help="The address to serve them on. [default: 127.0.0.1]")
    ] = None,
) -> None:
    """Run a topology against Kafka. Start more workers to share the load."""
    # Until the worker takes the signal over. A container's first process would otherwise ignore it.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))

    from indep_agent.service import run_topology
    from indep_agent.settings import load_settings

    run_topology(topology_file, load_settings(config, broker=broker, port=port, host=host), config=config)
