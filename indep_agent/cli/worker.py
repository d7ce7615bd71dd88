"""`indep-agent worker`: runs a topology against Kafka."""

import logging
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

    from indep_agent.scanning import check_sizes
    from indep_agent.settings import load_settings
    from indep_agent.topology import load_topology

    topology = load_topology(topology_file)
    check_sizes(topology)
    settings = load_settings(config, broker=broker, port=port, host=host)

    from indep_agent import web
    from indep_agent.status import WorkerStatus
    from indep_agent.streaming.job import Job
    from indep_agent.streaming.kafka.cluster import Cluster
    from indep_agent.streaming.kafka.topics import prepare
    from indep_agent.streaming.logs import configure_logging
    from indep_agent.streaming.tools.tail import follow
    from indep_agent.streaming.worker import run_worker

    configure_logging(settings)
    status, board = WorkerStatus(), web.Board(topology)
    with web.serve(topology, status, board, settings.host, settings.port) as address:
        cluster = Cluster(settings)
        layout = prepare(cluster, topology)
        logging.getLogger(__name__).info(
            "Running %s. The page and /metrics are at %s", topology.name, address
        )
        with follow(settings, topology, board.add_estimate, board.add_alert):
            run_worker(Job(cluster, topology, layout, status))
