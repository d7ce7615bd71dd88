"""One worker: its threads, and their orderly start and stop.

main      the event loop: signals and the Faust app, whose Kafka client has a thread of its own
ingest    reads the source topics and writes blocks
backfill  reads them again from the start, for monitors that were added or edited
fold      does all the work on the shards

The threads of `streaming.incidents` and of the web server run beside these, and share `Job.status` with them.
"""

import asyncio
import gc
import logging
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial

from aiokafka.errors import KafkaError

from indep_agent.streaming.fold.faust_app import FoldApp
from indep_agent.streaming.fold.owner import ShardOwner
from indep_agent.streaming.fold.stored_offsets import offsets_reached
from indep_agent.streaming.ingest.backfill import BackfillReader, BackfillRequest
from indep_agent.streaming.ingest.loop import Ingest
from indep_agent.streaming.job import Job
from indep_agent.streaming.kafka.cluster import REQUEST_SECONDS, ClusterError
from indep_agent.streaming.kafka.sender import Abandoned
from indep_agent.units import SECOND

log = logging.getLogger(__name__)

# How long a stop waits for Kafka at each of its three steps. Giving up costs a replay, never a record.
_STOP_SECONDS = 15


def run_worker(job: Job) -> None:
    """Run a worker until SIGTERM or SIGINT. Must be called in the main thread."""
    # A batch allocates tens of thousands of objects that die young, and none of them in a cycle.
    gc.freeze()
    gc.set_threshold(200_000, 10, 10)
    with ThreadPoolExecutor(1, thread_name_prefix="fold") as fold_thread:
        asyncio.run(_Worker(job, fold_thread).run())


class _Worker:
    """Runs ingest and the Faust app side by side, and stops both when either fails."""

    def __init__(self, job: Job, thread: ThreadPoolExecutor) -> None:
        self._job = job
        self._fold_thread = thread
        self._stopping = asyncio.Event()
        self._failure: BaseException | None = None
        self._owner = ShardOwner(job)
        self._ingest = Ingest(job, self._let_fold_catch_up, partial(offsets_reached, job))
        self._backfill = BackfillReader(job, self._backfill_requests)
        job.status.shard_count = job.layout.shards
        for part in ("ingest", "fold"):
            job.status.beat(part, job.cluster.settings.stall_timeout / SECOND)

    async def run(self) -> None:
        """Run until a signal or a failure, then save what can be saved."""
        self._loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            self._loop.add_signal_handler(number, self._on_signal)
        app = FoldApp(self._job, self._owner, self._fold_thread, self._fail)
        ingest = self._start_thread("ingest", self._ingest.run)
        backfill = self._start_thread("backfill", self._backfill.run)
        faust = asyncio.create_task(self._run_faust(app))
        await self._stopping.wait()

        log.info("Stopping.")
        self._ingest.stop()
        self._backfill.stop()
        await asyncio.to_thread(ingest.join, _STOP_SECONDS)
        with suppress(TimeoutError):
            await asyncio.wait_for(app.release(), _STOP_SECONDS)
        self._job.abandon.set()
        faust.cancel()
        await asyncio.to_thread(backfill.join, REQUEST_SECONDS)
        await asyncio.wait([asyncio.create_task(app.faust.stop())], timeout=_STOP_SECONDS)
        if self._failure is not None:
            raise self._failure

    async def _run_faust(self, app: FoldApp) -> None:
        try:
            await app.faust.start()
            await app.faust.wait_for_stopped()
            cause = app.faust.crash_reason or RuntimeError("Faust stopped of its own accord.")
        except Exception as error:
            cause = error
        self._fail(
            ClusterError(f"Kafka ended the worker: {cause}") if isinstance(cause, KafkaError) else cause
        )

    def _start_thread(self, name: str, work: Callable[[], None]) -> threading.Thread:
        def run() -> None:
            try:
                work()
            except BaseException as error:
                self._fail(error)

        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        return thread

    def _backfill_requests(self) -> list[BackfillRequest]:
        return self._fold_thread.submit(self._owner.backfill_requests).result()

    def _let_fold_catch_up(self) -> None:
        """The two threads share one interpreter: taking turns is quicker than contending for it."""
        with suppress(RuntimeError):
            wait([self._fold_thread.submit(lambda: None)], timeout=5)

    def _on_signal(self) -> None:
        if self._stopping.is_set():
            self._job.abandon.set()
        self._stopping.set()

    def _fail(self, error: BaseException) -> None:
        """May be called from any thread."""
        if self._failure is None and not isinstance(error, Abandoned) and not self._job.abandon.is_set():
            self._failure = error
            self._loop.call_soon_threadsafe(self._stopping.set)
