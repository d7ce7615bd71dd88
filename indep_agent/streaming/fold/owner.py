"""The shards that this worker owns."""

import gc
import logging
import time
from collections.abc import Collection

from indep_agent.errors import StoredFormatError
from indep_agent.status import by_monitor
from indep_agent.streaming.fold.changelog import Changelog
from indep_agent.streaming.fold.commit import Committer
from indep_agent.streaming.fold.memory import MemoryLimit
from indep_agent.streaming.fold.reporting import Reporter
from indep_agent.streaming.fold.shard import Shard
from indep_agent.streaming.fold.store import LocalCopies
from indep_agent.streaming.ingest.backfill import BackfillRequest
from indep_agent.streaming.job import Job
from indep_agent.streaming.kafka.embedded import EMBEDDED_UNREAD_BYTES
from indep_agent.streaming.throttle import Throttle
from indep_agent.streaming.wire.blocks import routes_by_shard
from indep_agent.units import MIB, SECOND

log = logging.getLogger(__name__)

# Of the time between two publishes, running estimates get no more while there is a backlog.
_SHARE_WHILE_BEHIND = 0.05


class _RebalanceOverdue(BaseException):
    """Ends the folding of a block. It is no Exception, so that no monitor is blamed for it."""


class ShardOwner:
    """Loads this worker's shards, hands them their blocks, and has them committed.

    Its methods run in the fold thread, one at a time, except for `leave_by`. The event loop also reads its
    public attributes and properties, and each shard's `saved_block` and `head.next_block`. That needs no
    lock, because the sets and dicts that it goes through are replaced, and never resized in place.
    """

    def __init__(self, job: Job) -> None:
        cluster, layout = job.cluster, job.layout
        self._topology, self._layout, self._status = job.topology, layout, job.status
        self._embedded = cluster.embedded
        self._routes = routes_by_shard(job.topology, layout.shards)
        self._committer = Committer(job)
        # Blocks stay needed until a checkpoint covers them, and the embedded broker keeps few.
        self._max_unsaved_bytes = EMBEDDED_UNREAD_BYTES // 3 if cluster.embedded else 256 * MIB
        self._stall_seconds = cluster.settings.stall_timeout / SECOND
        # Running estimates take no more of one commit, so a rebalance never waits long for them.
        self._estimating_seconds = cluster.settings.session_timeout / SECOND / 10
        self._memory = MemoryLimit(cluster.settings.memory_limit)
        job.status.memory_limit = self._memory.limit
        self._reporters: dict[int, Reporter] = {}
        self._is_folding = False
        self._leave_by: float | None = None
        # The shards whose last block was given up halfway.
        self._half_folded: frozenset[int] = frozenset()
        self._throttle = Throttle()
        self.copies = LocalCopies(cluster.settings, layout)
        self.shards: dict[int, Shard] = {}
        # Epoch seconds at which the changelog last held all of each shard's state.
        self.saved_at: dict[int, float] = {}
        # The shards that were handed a later block than the one they need.
        self.needing_seek: frozenset[int] = frozenset()
        self.needs_checkpoint = False

    def load(self, numbers: Collection[int], kept: Collection[int], generation: int) -> None:
        """Own these shards. Those not `kept` since the last assignment come from the changelog."""
        self._leave_by, self._half_folded = None, frozenset()
        is_dropping = len(kept) < len(self.shards)
        self.shards = {number: self.shards[number] for number in kept}
        self._reporters = {number: self._reporters[number] for number in kept}
        self.saved_at = {number: self.saved_at[number] for number in kept}
        if is_dropping:
            gc.collect()  # A monitor's state and its collection refer to each other.
        for number in sorted(set(numbers).difference(kept)):
            shard = self._restore(number, generation)
            self._reporters = self._reporters | {number: Reporter(shard.monitors, self._throttle)}
            self.saved_at = self.saved_at | {number: time.time()}
            self.shards = self.shards | {number: shard}
            self._between_steps()
        self._update_status()

    @property
    def intact(self) -> set[int]:
        """The shards that can go on from memory, if no other worker has had them meanwhile."""
        return {number for number, shard in self.shards.items() if shard.changelog.is_own} - self._half_folded

    @property
    def is_estimating(self) -> bool:
        """Whether the last publish left running estimates that should not wait for the next."""
        return not self._status.is_behind and any(reporter.is_busy for reporter in self._reporters.values())

    def backfill_requests(self) -> list[BackfillRequest]:
        """The history that the shards still need. None is asked for during a rebalance."""
        shards = self.shards if self._leave_by is None else {}
        return [request for number, shard in shards.items() for request in shard.backfills.requests(number)]

    def leave_by(self, deadline: float) -> None:
        """Fold no more blocks until the next `load`, and give up the one in hand at this monotonic time.

        May be called from any thread. Giving up costs a replay from the shard's last checkpoint.
        """
        self._leave_by = deadline

    def fold(self, number: int, offset: int, value: bytes | None) -> None:
        """Hand a block to its shard, if it is the one that the shard needs next."""
        shard = self.shards.get(number)
        if shard is None or self._leave_by is not None or offset < shard.head.next_block:
            return
        if offset > shard.head.next_block:
            self.needing_seek |= {number}
            return
        self.needing_seek -= {number}
        self._is_folding = True
        try:
            irregularities = shard.fold(value or b"")
        except _RebalanceOverdue:
            log.info("Shard %d cannot finish its block in time, and goes back to its checkpoint.", number)
            self._half_folded |= {number}
            return
        except StoredFormatError as error:
            raise self._refusal(f"{self._layout.updates}[{number}] offset {offset}", error) from None
        finally:
            self._is_folding = False
        shard.relays.prepare(self._committer.max_relay_bytes)
        self._status.duplicates += irregularities.duplicates
        if irregularities.missed:
            self._status.count_gaps(irregularities.missed)
            log.error(
                "Gap: %d source offsets never reached shard %d. Its estimates lack them.",
                irregularities.missed,
                number,
            )
        self.needs_checkpoint |= shard.unsaved_bytes > self._max_unsaved_bytes

    def note_seek(self) -> None:
        """Note that the consumer is being sent back to the blocks that the shards need."""
        self.needing_seek = frozenset()

    def relocate(self, number: int, start: int, end: int) -> None:
        """Make sure that the block a shard needs next is in a log that runs from `start` to `end`."""
        head = self.shards[number].head
        if not start <= head.next_block <= end:
            log.error(
                "Gap in %s[%d]: the shard needs offset %d, and the log now runs from %d to %d.",
                self._layout.updates,
                number,
                head.next_block,
                start,
                end,
            )
            # What is lost shows in the source offsets of the next block, but one block at least is.
            self._status.count_gaps(1)
            head.rewound += max(head.next_block - start, 0)
            head.next_block = start

    def commit(self, *, estimate: bool, checkpoint: bool) -> None:
        """Take each shard through the commit protocol, after a spell of work on its running estimates.

        `estimate` begins new running estimates and updates the status. `checkpoint` stores even the shards
        that have nothing to publish.
        """
        self.needs_checkpoint = False
        shards = {number: shard for number, shard in self.shards.items() if number not in self._half_folded}
        reporters = {number: self._reporters[number] for number in shards}
        for reporter in reporters.values() if estimate else ():
            reporter.begin_rounds()
        seconds = self._estimating_seconds
        # Under a backlog, the open windows close before anyone reads of them.
        if self._status.is_behind:
            seconds = min(seconds, _SHARE_WHILE_BEHIND * self._topology.publish_every / SECOND)
        seconds /= max(sum(reporter.is_busy for reporter in reporters.values()), 1)
        for number, shard in shards.items():
            running = reporters[number].estimate(time.monotonic() + seconds)
            began, is_due = time.time(), checkpoint or shard.unsaved_bytes > self._max_unsaved_bytes
            if self._committer.commit(number, shard, running, is_due=is_due):
                self.saved_at[number] = began
            if estimate:
                reporters[number].update_statuses()
        if estimate:
            self._update_status()
            self._status.published_at = time.time()

    def save(self) -> None:
        """Checkpoint before the shards are given up. The second notes what the first published."""
        self.commit(estimate=True, checkpoint=True)
        self.commit(estimate=False, checkpoint=True)

    def _between_steps(self) -> None:
        """See to what cannot wait for the end of a long block: memory, the health probe and a rebalance."""
        self._memory.enforce([shard.monitors for shard in self.shards.values()])
        if self._is_folding:
            self._status.beat("fold", self._stall_seconds)
            if self._leave_by is not None and time.monotonic() > self._leave_by:
                raise _RebalanceOverdue

    def _update_status(self) -> None:
        self._status.monitors = by_monitor(
            entry for reporter in self._reporters.values() for entry in reporter.statuses.items()
        )

    def _restore(self, number: int, generation: int) -> Shard:
        try:
            # The embedded broker drops old messages, so there each checkpoint must stand alone.
            changelog = Changelog(self.copies.of(number), generation, always_whole=self._embedded)
            return Shard(
                self._topology, self._routes[number], changelog, self._layout.shards, self._between_steps
            )
        except StoredFormatError as error:
            raise self._refusal(f"{self._layout.changelog}[{number}]", error) from None

    def _refusal(self, place: str, error: StoredFormatError) -> StoredFormatError:
        return StoredFormatError(
            f"Cannot use what is stored in {place}: {error} Nothing was overwritten. "
            "'indep-agent reset' gives the state up, and counts the source topics again."
        )
