"""The demo from start to stop: broker, worker, stream and view."""

import signal
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from indep_agent.demo import payments, replay
from indep_agent.demo.view import View
from indep_agent.demo.worker_process import WorkerProcess, running_worker
from indep_agent.incidents.record import IncidentEvent
from indep_agent.records.files import FileOptions
from indep_agent.schema import read_yaml
from indep_agent.settings import Settings
from indep_agent.streaming.kafka.sender import Abandoned
from indep_agent.streaming.tools.broker import embedded_broker
from indep_agent.streaming.tools.produce import Feeder
from indep_agent.streaming.tools.tail import follow, follow_topics
from indep_agent.topology import parse_topology
from indep_agent.units import SECOND

_REPLAY_SECONDS = 40
_FRAME_SECONDS = 0.25


@dataclass
class Stream:
    """What the demo sends, the topology that watches it, and a line to introduce it."""

    topology: dict[str, Any]
    introduction: str
    batches: Callable[[threading.Event], Iterable[list[bytes]]]


def generated_stream(seconds: int | None) -> Stream:
    """The generated payments, with faults early enough to be seen within `seconds`."""
    cycle = min(seconds or payments.CYCLE, payments.CYCLE)
    release, routing = payments.fault_spans(cycle)
    return Stream(
        read_yaml(payments.topology_path()),
        f"Generating {payments.RATE:,} payments a second. From second {release.start} to {release.stop}, "
        f"one version of the app sends no category. From {routing.start} to {routing.stop}, a bad routing "
        "rule swaps two acquirers and declines gather on wallets, while each field alone looks as before.",
        lambda stop: payments.live(None, cycle),
    )


def replayed_stream(file: str, options: FileOptions, topology_file: Path, seconds: int | None) -> Stream:
    """A user's file, watched by their topology."""
    written = replay.adapted_topology(topology_file)
    records = replay.read_in_time_order(file, options, parse_topology(written))
    pace = _REPLAY_SECONDS if seconds is None else min(seconds / 2, _REPLAY_SECONDS)
    return Stream(
        written, f"Replaying {len(records):,} records.", lambda stop: replay.paced(records, pace, stop)
    )


class Demo:
    """Runs a stream through an embedded broker and a worker, and shows the results."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._topology = parse_topology(stream.topology)
        self._view = View(self._topology)
        self._stop = threading.Event()
        self._interrupted = False
        self._sent = 0

    def run(self, seconds: int | None, port: int | None) -> None:
        """Run until `seconds` have passed, a replay has ended or a signal comes."""
        # A flag and not an exception, so that a second Ctrl-C cannot cut the clean-up short.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: setattr(self, "_interrupted", True))
        view = self._view
        with ExitStack() as stack:
            broker = stack.enter_context(embedded_broker())
            view.say(f"Embedded broker at {broker}: for trying things out, and gone when the demo ends.")
            settings = Settings(broker=broker)
            feeder = Feeder(settings, self._topology.topics[0], self._stop)
            worker = stack.enter_context(running_worker(self._stream.topology, broker, port))
            while self._next_frame(worker) and not worker.ready:
                pass
            if self._interrupted:
                return
            addresses = f"Live page: {worker.address}  Gauges: {worker.address}metrics"
            if not view.interactive:
                view.say(addresses)
            view.say(self._stream.introduction)
            stack.enter_context(follow(settings, self._topology, view.arrivals.put, view.arrivals.put))
            incidents = {self._topology.incidents_topic: (IncidentEvent, view.arrivals.put)}
            stack.enter_context(follow_topics(settings, self._topology, incidents))
            feeding = stack.enter_context(ThreadPoolExecutor(1)).submit(self._feed, feeder)
            stack.callback(self._stop.set)
            stack.enter_context(view.showing())

            deadline = time.monotonic() + (seconds or float("inf"))
            done = False
            while self._next_frame(worker) and time.monotonic() < deadline:
                view.update(
                    f"{self._sent:,} records {'replayed' if done else 'sent'}. Ctrl-C stops the demo.",
                    addresses,
                )
                if not done and feeding.done():
                    feeding.result()
                    if done := self._caught_up(worker):
                        view.say(f"Replayed all {self._sent:,} records. The last window stays open.")
                        if seconds is None and not view.interactive:
                            return

    def _next_frame(self, worker: WorkerProcess) -> bool:
        time.sleep(_FRAME_SECONDS)
        if not self._interrupted:
            worker.check_alive()
        return not self._interrupted

    def _feed(self, feeder: Feeder) -> None:
        with suppress(Abandoned):
            for batch in self._stream.batches(self._stop):
                if self._stop.is_set():
                    return
                feeder.send(batch)
                self._sent += len(batch)

    def _caught_up(self, worker: WorkerProcess) -> bool:
        """Whether the worker has read everything, and has had nothing new to publish since."""
        if worker.consumed < self._sent:
            self._view.last_arrival = time.monotonic()
        return time.monotonic() - self._view.last_arrival > self._topology.publish_every / SECOND + 3
