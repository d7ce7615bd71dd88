"""The Faust app: it assigns shards to workers, recovers their state, feeds them blocks and runs timers."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Set
from concurrent.futures import Executor
from functools import partial
from typing import Any

import faust
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaConnectionError
from faust.auth import OAuthCredentials
from faust.types import StreamT

from indep_agent.settings import Settings
from indep_agent.status import ShardStatus
from indep_agent.streaming.fold import faust_internals
from indep_agent.streaming.fold.owner import ShardOwner
from indep_agent.streaming.heap import release_free_memory
from indep_agent.streaming.job import Job
from indep_agent.streaming.kafka.clients import CLIENT_ID, reveal, tls_context
from indep_agent.streaming.kafka.cluster import REQUEST_SECONDS
from indep_agent.streaming.kafka.tokens import TokenError, kafka_tokens
from indep_agent.streaming.stalls import Stalls
from indep_agent.units import MIB, SECOND

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.1
_LAG_CHECK_SECONDS = 2.0
_RELEASE_SECONDS = 7.0
_QUEUED_BLOCKS = 16
_SPANS_FOR_FAUST = {
    "metadata.max.age.ms": "consumer_metadata_max_age_ms",
    "connections.max.idle.ms": "consumer_connections_max_idle_ms",
}


class FoldApp:
    """Drives a `ShardOwner` from Faust's agent, timer and rebalances.

    This class runs on the event loop, and `thread` is the fold thread. What keeps the two apart:

    - Whatever changes a shard is queued for `thread` by `_run`, and so runs in order. An error goes to
      `fail`, which stops the worker.
    - The loop calls `owner.leave_by` directly, and reads the attributes that `ShardOwner` says it may.
    - `_lock` is held around every load, commit and release, so those never overlap with each other or with
      the loop's reading. Only the folding of blocks goes on meanwhile.
    - Faust's recovery writes the changelog's local copies on the loop. It begins after `release` has waited
      for the fold thread, and the shards are loaded only when it has ended.
    """

    def __init__(
        self, job: Job, owner: ShardOwner, thread: Executor, fail: Callable[[BaseException], None]
    ) -> None:
        cluster, layout, status = job.cluster, job.layout, job.status
        self._cluster, self._layout, self._status = cluster, layout, status
        self._owner, self._thread, self._fail = owner, thread, fail
        self._publish_seconds = job.topology.publish_every / SECOND
        self._checkpoint_seconds = cluster.settings.checkpoint_every / SECOND
        self._session_seconds = cluster.settings.session_timeout / SECOND
        self._stall_seconds = cluster.settings.stall_timeout / SECOND
        # The shards and generation of an assignment that is not yet taken up.
        self._assignment: tuple[set[int], int] | None = None
        self._generation: int | None = None
        self._confirmed_at = 0.0
        self._committed: dict[int, int] = {}
        self._owning = asyncio.Event()
        self._lock = asyncio.Lock()
        self._next_publish = self._next_checkpoint = self._next_lag_check = self._folding_until = 0.0
        self._has_failed = False
        self._stalls: Stalls[int] = Stalls()
        self._ends: dict[int, int] = {}
        self._queued: deque[asyncio.Future[None]] = deque()

        options = _faust_settings(cluster.settings)
        if any(monitor.spread > 1 for monitor in job.topology.monitors.values()):
            options["PartitionAssignor"] = faust_internals.DealingAssignor
        self.faust = app = faust_internals.App(layout.fold_group, **options)
        raw: dict[str, Any] = {
            "key_serializer": "raw",
            "value_serializer": "raw",
            "acks": False,
            "allow_empty": True,
        }
        table = app.Table(
            "shards", changelog_topic=app.topic(layout.changelog, **raw), recovery_buffer_size=8
        )
        faust_internals.ShardStore(table, owner.copies, partial(status.beat, "fold", self._stall_seconds))
        app.agent(app.topic(layout.updates, **raw), name="fold")(self._agent)
        app.timer(_TICK_SECONDS, name="commit")(self._timer)
        app.timer(_RELEASE_SECONDS, name="heap")(self._release_memory)
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_partitions_assigned.connect(self._on_assigned)

    async def release(self) -> None:
        """Stop folding, and save what has been folded."""
        # The group waits two sessions for a member, and the save needs some of that.
        deadline = time.monotonic() + self._session_seconds / 2
        self._owner.leave_by(deadline)
        async with self._lock:
            self._owner.leave_by(deadline)  # Again, in case shards were loaded meanwhile.
            self._assignment = None
            self._status.ready = False
            was_owning = self._owning.is_set()
            self._owning.clear()
            if was_owning and time.monotonic() - self._confirmed_at < self._session_seconds:
                await self._run(self._owner.save)
                await self._confirm_ownership()
            else:
                await self._run(lambda: None)  # Waits for the block in hand.

    async def _agent(self, blocks: StreamT) -> None:
        async for event in blocks.events():
            await self._owning.wait()
            message = event.message
            folding = self._run(partial(self._owner.fold, message.partition, message.offset, message.value))
            self._queued.append(folding)
            if len(self._queued) > _QUEUED_BLOCKS:
                await self._queued.popleft()

    async def _timer(self, *_: Any) -> None:
        async with self._lock:
            if self._assignment is not None and not self.faust.rebalancing:
                await self._take_up(*self._assignment)
            if not self._owning.is_set():
                return
            now = time.monotonic()
            # Whoever cannot show that it is still the owner must keep quiet: it may have been frozen.
            if now - self._confirmed_at > self._session_seconds / 3 and not await self._confirm_ownership():
                if now - self._confirmed_at > self._session_seconds:
                    self._status.ready, self._status.monitors, self._status.shards = False, {}, {}
                return
            self._status.ready = True
            is_due = now >= min(self._next_publish, self._next_checkpoint)
            if (
                is_due
                or self._owner.needs_checkpoint
                or (self._owner.is_estimating and now >= self._folding_until)
            ):
                await self._commit(now)
            if now >= self._next_lag_check or self._owner.needing_seek:
                await self._check_lag()

    async def _release_memory(self, *_: Any) -> None:
        await self._run(release_free_memory)

    async def _commit(self, now: float) -> None:
        estimate, checkpoint = now >= self._next_publish, now >= self._next_checkpoint
        await self._run(partial(self._owner.commit, estimate=estimate, checkpoint=checkpoint))
        # However slow these are, folding gets at least as much time.
        self._folding_until = folding_until = 2 * time.monotonic() - now
        if estimate:
            self._next_publish = max(self._next_publish + self._publish_seconds, folding_until)
        if checkpoint:
            self._next_checkpoint = max(self._next_checkpoint + self._checkpoint_seconds, folding_until)
        if self._committed != self._saved_blocks():
            await self._confirm_ownership()
        self._update_status()

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        await self.release()

    async def _on_assigned(self, _: Any, /, *arguments: Any, **__: Any) -> None:
        shards = {tp.partition for tp in arguments[0] if tp.topic == self._layout.updates}
        self._assignment = shards, self.faust.consumer_generation_id

    async def _take_up(self, shards: set[int], generation: int) -> None:
        """Load the shards of a new assignment, prove that they are still this worker's, and start folding."""
        # With no generation in between, no one else can have owned a shard that this worker had and has.
        unbroken = self._generation is not None and generation - self._generation in (0, 1)
        kept = shards & self._owner.intact if unbroken else set()
        changelog = await self._extents(self._layout.changelog, shards - kept)
        updates = await self._extents(self._layout.updates, shards)
        if changelog is None or updates is None:
            return
        self._assignment = None
        if any(
            start < end > self._owner.copies.of(number).offset + 1
            for number, (start, end) in changelog.items()
        ):
            log.info("The changelog grew during recovery, so it is read again.")
            faust_internals.rejoin(self.faust)
            return
        await self._run(partial(self._owner.load, shards, kept, generation))
        for number, extent in updates.items():
            await self._run(partial(self._owner.relocate, number, *extent))
        if self._has_failed:
            return
        self._generation = generation
        # Still the owner after reading the changelog, it has a higher epoch than every owner before it.
        if not await self._confirm_ownership():
            log.debug("Kafka did not confirm the assignment.")
            self._generation = None
            faust_internals.rejoin(self.faust)
            return
        await self._seek(shards)
        self._next_publish = self._next_checkpoint = self._next_lag_check = time.monotonic()
        self._owning.set()
        log.info("Owning %d of %d shards: %s.", len(shards), self._layout.shards, sorted(shards))

    async def _confirm_ownership(self) -> bool:
        """Prove ownership by committing the updates topic's offsets. Shards resume from their manifests."""
        began, offsets = time.monotonic(), self._saved_blocks()
        assert self._generation is not None
        confirmed = await faust_internals.commit(
            self.faust, self._layout.updates, offsets, self._generation, REQUEST_SECONDS
        )
        if confirmed:
            self._confirmed_at, self._committed = began, offsets
        return confirmed

    async def _check_lag(self) -> None:
        """Measure the lag, and send the consumer back for any block that it has failed to bring."""
        self._next_lag_check = time.monotonic() + _LAG_CHECK_SECONDS
        extents = await self._extents(self._layout.updates, set(self._owner.shards))
        if extents is None:
            return
        self._ends = {number: end for number, (_, end) in extents.items()}
        waits = self._stalls.measure(self._next_blocks(), self._ends)
        is_idle = all(folding.done() for folding in self._queued)
        lost = self._owner.needing_seek | {
            number for number, wait in waits.items() if is_idle and wait > _LAG_CHECK_SECONDS
        }
        for number in lost & extents.keys():
            if self._next_blocks()[number] < extents[number][0]:
                await self._run(partial(self._owner.relocate, number, *extents[number]))
        await self._seek(lost & extents.keys())
        self._status.beat("fold", self._stall_seconds - max(waits.values(), default=0))
        self._update_status()

    async def _seek(self, shards: Set[int]) -> None:
        if shards:
            await self._run(self._owner.note_seek)
            blocks = self._next_blocks()
            await faust_internals.seek(
                self.faust, self._layout.updates, {number: blocks[number] for number in shards}
            )

    async def _extents(self, topic: str, shards: set[int]) -> dict[int, tuple[int, int]] | None:
        """Where each partition's log starts and ends; None unless Kafka can tell for all."""
        partitions = [(topic, number) for number in shards]
        starts, ends = await asyncio.to_thread(
            lambda: (self._cluster.starts(partitions), self._cluster.ends(partitions))
        )
        if len(starts) == len(ends) == len(partitions):
            return {number: (starts[topic, number], ends[topic, number]) for number in shards}
        return None

    def _saved_blocks(self) -> dict[int, int]:
        return {number: shard.saved_block for number, shard in self._owner.shards.items()}

    def _next_blocks(self) -> dict[int, int]:
        return {number: shard.head.next_block for number, shard in self._owner.shards.items()}

    def _update_status(self) -> None:
        self._status.shards = {
            number: ShardStatus(
                lag=max(self._ends.get(number, 0) - block, 0), checkpointed_at=self._owner.saved_at[number]
            )
            for number, block in self._next_blocks().items()
        }

    def _run(self, work: Callable[[], None]) -> asyncio.Future[None]:
        """Queue work for the fold thread. After a failure the state may be half changed, so none is done."""

        def guarded() -> None:
            if not self._has_failed:
                try:
                    work()
                except BaseException as error:
                    self._has_failed = True
                    self._fail(error)

        return asyncio.get_running_loop().run_in_executor(self._thread, guarded)


class _TokenProvider(AbstractTokenProvider):
    """aiokafka asks at each connection. It cannot renew one, and opens another when the broker ends it."""

    def __init__(self, settings: Settings) -> None:
        self._tokens, self._extensions = kafka_tokens(settings), settings.oauth_extensions

    async def token(self) -> str:
        try:
            return (await asyncio.to_thread(self._tokens.current)).text
        except TokenError as error:
            # Any error but a connection's would end the client.
            raise KafkaConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._extensions


def _faust_settings(settings: Settings) -> dict[str, Any]:
    context = tls_context(settings)
    credentials: Any = context
    if settings.sasl_mechanism == "OAUTHBEARER":
        credentials = OAuthCredentials(oauth_cb=_TokenProvider(settings), ssl_context=context)
    elif settings.sasl_mechanism:
        credentials = faust.SASLCredentials(
            username=settings.sasl_username,
            password=reveal(settings.sasl_password),
            ssl_context=context,
            mechanism=settings.sasl_mechanism,
        )
    session = settings.session_timeout / SECOND
    # To librdkafka a 0 means never, and to aiokafka at once.
    spans = {
        ours: milliseconds
        for theirs, ours in _SPANS_FOR_FAUST.items()
        if (milliseconds := int(settings.kafka.get(theirs, 0)))
    }
    return spans | {
        "broker": [f"kafka://{address}" for address in settings.broker.split(",")],
        "broker_client_id": settings.kafka.get("client.id", CLIENT_ID),
        "broker_credentials": credentials,
        "broker_session_timeout": session,
        "broker_heartbeat_interval": session / 10,
        "broker_rebalance_timeout": 2 * session,
        "broker_request_timeout": 3 * session,
        # Every value has a checksum of its own.
        "broker_check_crcs": False,
        "consumer_auto_offset_reset": "earliest",
        "consumer_max_fetch_size": 4 * MIB,
        "stream_buffer_maxsize": _QUEUED_BLOCKS,
        "stream_recovery_delay": 0,
        "stream_wait_empty": False,
        "table_standby_replicas": 0,
        "topic_allow_declare": False,
        "topic_disable_leader": True,
        "web_enabled": False,
    }
