"""Every use of what is private to Faust or aiokafka. tests/streaming/fold covers each."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Collection, Coroutine, Iterable, Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import faust
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import GroupAuthorizationFailedError, KafkaError
from faust.app.base import BootStrategy
from faust.assignor import PartitionAssignor
from faust.stores.base import Store
from faust.tables.manager import TableManager
from faust.tables.recovery import RebalanceAgain, Recovery, ServiceStopped
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, EventT
from mode import Service

from indep_agent.streaming.fold.store import LocalCopies

# Faust's services log under their own module's name, and that is kept quiet.
log = logging.getLogger(__package__)

# Faust's is 1.5 s, and each of a recovery's requests waits behind one fetch.
FETCH_WAIT_MS = 200


class _NoOffsets(dict[TP, int | None]):
    """A table of offsets that remembers none."""

    def __getitem__(self, _: TP) -> None:
        return None


async def _collect_errors(app: Any) -> None:
    """After an error aiokafka leaves the group be until someone collects it, and Faust never does."""
    client = _client(app)
    while True:
        await asyncio.sleep(0.5)
        try:
            client._coordinator.check_errors()
            if client._fetcher._fetch_task.done():
                client._fetcher._fetch_task.result()
        except KafkaError as error:
            is_dead = client._coordinator._coordination_task.done() or client._fetcher._fetch_task.done()
            if is_dead or isinstance(error, GroupAuthorizationFailedError):
                asyncio.run_coroutine_threadsafe(app.crash(error), app.loop)
                return
            log.warning("Joining the group %s again, after: %s", app.conf.id, error)


class _Wanted:
    """The partitions that Faust would deliver at this instant, for a fetch that outlasts a rebalance.

    Faust's own set is empty while it seeks, which aiokafka takes to mean all. The changelog's records would
    then be fetched and thrown away, and recovery would wait for them for ever.
    """

    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer

    def __contains__(self, tp: TP) -> bool:
        return self._consumer.flow_active and tp in self._consumer._active_partitions


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    """Faust's client thread, with short fetches and its errors collected."""

    _collector: asyncio.Task[None] | None = None

    async def on_start(self) -> None:
        await super().on_start()
        self._ensure_consumer()._fetcher._fetch_max_wait_ms = FETCH_WAIT_MS
        self._collector = asyncio.create_task(_collect_errors(self.app))

    async def getmany(self, active_partitions: Any, timeout: float) -> Any:
        wanted: Any = _Wanted(self.consumer)
        return await super().getmany(wanted, timeout)

    async def on_thread_stop(self) -> None:
        """aiokafka lets a cancellation escape when it is closed between two tries at a dead broker."""
        if self._collector is not None:
            self._collector.cancel()
        with suppress(asyncio.CancelledError):
            await super().on_thread_stop()


class _Consumer(driver.Consumer):
    """Faust's consumer, leaving offsets and flow to the shards."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Faust drops what lies before the last offset that it read, even after a seek. Shards know better.
        self._read_offset = _NoOffsets()

    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    def on_buffer_full(self, tp: TP) -> None:
        """Faust would stop fetching the partition, perhaps for good. A full queue blocks it anyway."""

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Its checks assume Faust's own commits, and can raise in a rebalance. `Stalls` does this job."""

    def close(self) -> None:
        """A rebalance during a stop would close the client from the wrong thread."""


class _Transport(driver.Transport):
    """Faust's transport, with the consumer above."""

    Consumer = _Consumer


class _Recovery(Recovery):
    """Faust's recovery, started again whenever it fails or stalls."""

    @Service.task
    async def _start_again_if_stuck(self) -> None:
        before = None
        while not self.should_stop:
            await self.sleep(self.app.conf.broker_session_timeout)
            now = (self._generation_id, self.active_remaining_total()) if self.in_recovery else None
            if now is not None and now == before and not self.should_stop:
                log.warning("Recovery has stalled, and starts again.")
                rejoin(self.app)
                now = None
            before = now

    async def _wait(self, coro: Any, timeout: Any = None) -> None:
        """In Faust, a request that times out ends recovery in silence, and one that fails kills the app."""
        try:
            await super()._wait(coro, timeout)
        except (ServiceStopped, KafkaError, TimeoutError):
            if self.should_stop:
                raise
            await self.sleep(0.5)
            rejoin(self.app)
            raise RebalanceAgain from None


class _Tables(TableManager):
    """Faust's table manager, with the recovery above."""

    async def on_start(self) -> None:
        """As Faust's, less a second's sleep."""
        self._recovery = _Recovery(self.app, self, beacon=self.beacon, loop=self.loop)
        await self._update_channels()
        await self.recovery.start()


class _Boot(BootStrategy):
    """Starts Faust without its producer."""

    # Writes go through librdkafka, whose producer is idempotent and runs off the event loop.
    enable_kafka_producer = False


class DealingAssignor(PartitionAssignor):
    """Deals the shards to the workers in turn, so that any run of them is shared as evenly as can be.

    Faust's own moves fewer shards in a rebalance, but may give one worker every part of a spread monitor.
    """

    def _global_table_standby_assignments(
        self, assignments: Any, partitions_by_topic: Mapping[str, int]
    ) -> Any:
        """Faust's last step in an assignment. No table here is global."""
        held = {
            worker: {shard for shards in assignment.actives.values() for shard in shards}
            for worker, assignment in assignments.items()
        }
        for worker, turn in turns(held).items():
            assignments[worker].actives = {
                topic: list(range(turn, count, len(held))) for topic, count in partitions_by_topic.items()
            }
        return assignments


def turns(held: Mapping[str, Collection[int]]) -> dict[str, int]:
    """Each worker's turn in the deal, such that many keep the shards that they hold."""
    workers = len(held)
    kept = Counter((worker, shard % workers) for worker, shards in held.items() for shard in shards)
    chosen: dict[str, int] = {}
    for worker, turn in sorted(product(held, range(workers)), key=lambda pair: (-kept[pair], pair)):
        if worker not in chosen and turn not in chosen.values():
            chosen[worker] = turn
    return chosen


class App(faust.App):
    """A Faust app with all the patches of this module."""

    BootStrategy = _Boot

    def __init__(self, group: str, **options: Any) -> None:
        super().__init__(group, TableManager=_Tables, **options)

    def _new_transport(self) -> _Transport:
        return _Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """The working directory may be read-only, and `LocalCopies` makes what it needs."""


class ShardStore(Store):
    """The table's store. Faust's own hide a key's partition, and cannot be written between events."""

    def __init__(self, table: Any, copies: LocalCopies, on_progress: Callable[[], None]) -> None:
        super().__init__("memory://", table.app, table)
        self._copies = copies
        self._on_progress = on_progress
        table._data = self

    def persisted_offset(self, tp: TP) -> int:
        return self._copies.of(tp.partition).offset

    def apply_changelog_batch(self, batch: Iterable[EventT], to_key: Any, to_value: Any) -> None:
        for message in (event.message for event in batch):
            copy = self._copies.of(message.partition)
            if message.offset > copy.offset:
                copy.write([(message.key or b"", message.value)], message.offset)
                self._on_progress()

    async def on_rebalance(
        self, assigned: set[TP], revoked: set[TP], newly_assigned: set[TP], generation_id: int = 0
    ) -> None:
        self._copies.close_all_but(tp.partition for tp in assigned)

    def reset_state(self) -> None:
        self._copies.close_all_but(())

    async def backup_partition(self, *args: Any, **kwargs: Any) -> None:
        raise NotImplementedError("The changelog is the backup.")

    def restore_backup(self, *args: Any, **kwargs: Any) -> None:
        raise NotImplementedError("The changelog is the backup.")


def generation(app: faust.App) -> int:
    """The consumer group's present generation."""
    return _client(app)._coordinator.generation


def rejoin(app: Any) -> None:
    """Go through a rebalance, and so through recovery, again."""
    app.consumer._thread.thread_loop.call_soon_threadsafe(_client(app)._coordinator.request_rejoin)


async def commit(app: faust.App, topic: str, offsets: Mapping[int, int], as_of: int, timeout: float) -> bool:
    """Whether Kafka took the offsets, which proves that the group was still in the generation `as_of`.

    Faust's own commit follows acks, kills the app on most errors, and cannot move backwards.
    """

    async def attempt() -> bool:
        if generation(app) != as_of:
            return False
        if offsets:
            await _client(app).commit({TopicPartition(topic, at): offset for at, offset in offsets.items()})
        return generation(app) == as_of

    try:
        return await asyncio.wait_for(_in_client_thread(app, attempt()), timeout)
    except (KafkaError, TimeoutError):
        return False


async def seek(app: faust.App, topic: str, offsets: Mapping[int, int]) -> None:
    """Move the consumer to these offsets. Faust's own seek calls the client from the wrong thread."""

    async def move() -> None:
        for number, offset in offsets.items():
            if (partition := TopicPartition(topic, number)) in _client(app).assignment():
                _client(app).seek(partition, offset)

    await _in_client_thread(app, move())


def _client(app: Any) -> AIOKafkaConsumer:
    return app.consumer._thread._ensure_consumer()


def _in_client_thread(app: Any, work: Coroutine[Any, Any, Any]) -> asyncio.Future[Any]:
    return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, app.consumer._thread.thread_loop))
