"""A whole worker process: the streaming job, with its incidents, its page and its metrics."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from confluent_kafka import KafkaException

from indep_agent import web
from indep_agent.comparing import summarise_file
from indep_agent.errors import IndepError
from indep_agent.incidents.record import IncidentEvent
from indep_agent.incidents.targets import targets_of
from indep_agent.scanning import check_sizes
from indep_agent.settings import Settings
from indep_agent.status import WorkerStatus
from indep_agent.streaming.heap import use_one_heap
from indep_agent.streaming.incidents.runner import gathering_incidents
from indep_agent.streaming.job import Job
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.streaming.kafka.topics import prepare
from indep_agent.streaming.logs import configure_logging
from indep_agent.streaming.references import following_references
from indep_agent.streaming.tools.tail import closed_windows, follow, follow_topics
from indep_agent.streaming.worker import run_worker
from indep_agent.topology import Topology, load_topology
from indep_agent.topology.file_summary import FileSummary

log = logging.getLogger(__name__)


def run_topology(
    file: Path,
    settings: Settings,
    announce: Callable[[str], object] | None = None,
    config: Path | None = None,
) -> None:
    """Run a worker until it is stopped.

    `announce` is given the page's address once Kafka has answered. `config` is the file of the settings, for
    the commands that the page offers.
    """
    topology = load_topology(file)
    check_sizes(topology)
    targets = targets_of(settings.notify)
    use_one_heap()
    configure_logging(settings)
    status = WorkerStatus(public_url=settings.public_url)
    board = web.Board(topology, commands=web.Commands(file, settings.broker, config))
    board.progress.update(estimates="loading", incidents="loading", earlier="loading")
    with web.serve(topology, status, board, settings.host, settings.port) as address:
        cluster = Cluster(settings)
        job = Job(cluster, topology, prepare(cluster, topology), status)
        incidents = {topology.incidents_topic: (IncidentEvent, board.incidents.add)}
        with (
            following_references(cluster, topology, partial(_summarise, topology)),
            gathering_incidents(job, targets),
            follow(
                settings,
                topology,
                board.add_estimate,
                board.add_alert,
                lambda now: board.progress.update(estimates=now),
            ),
            follow_topics(settings, topology, incidents, lambda now: board.progress.update(incidents=now)),
        ):
            threading.Thread(target=_fill_charts, args=(job, board), name="charts", daemon=True).start()
            log.info("Running %s. The page and /metrics are at %s", topology.name, address)
            if announce:
                announce(address)
            run_worker(job)


def _summarise(topology: Topology, path: Path, monitors: list[str]) -> dict[str, FileSummary]:
    summaries = summarise_file(path, topology, monitors, topology.format.has_types)
    for note in summaries.notes:
        log.info("%s", note)
    return summaries.by_monitor


def _fill_charts(job: Job, board: web.Board) -> None:
    """Give the charts their past. That can take much reading, so it waits until someone opens the page."""
    board.is_viewed.wait()
    while board.progress["estimates"] != "current":
        time.sleep(0.1)
    try:
        for record in closed_windows(job.cluster, job.topology):
            board.add_earlier(record)
    except (IndepError, KafkaException) as error:
        log.warning("The page's charts lack earlier windows: %s", error)
    finally:
        board.progress["earlier"] = "current"
