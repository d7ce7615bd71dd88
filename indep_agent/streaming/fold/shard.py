"""A shard: the monitors routed to one partition of the updates topic, and its place in that partition."""

from collections.abc import Callable

from indep_agent.errors import InputError
from indep_agent.streaming.fold.backfill import Backfills
from indep_agent.streaming.fold.changelog import Changelog, Checkpoint
from indep_agent.streaming.fold.head import ShardHead
from indep_agent.streaming.fold.intake import Intake, Irregularities
from indep_agent.streaming.fold.monitors import Monitors
from indep_agent.streaming.fold.spread import Relays
from indep_agent.streaming.wire.acceptance import Acceptance
from indep_agent.streaming.wire.blocks import Block, Route, clock_of
from indep_agent.streaming.wire.framing import unseal
from indep_agent.streaming.wire.relay import Relay
from indep_agent.topology import Topology


class Shard:
    """Folds the messages of one partition of the updates topic, in order, and makes checkpoints.

    It is loaded from the last checkpoint in `changelog`, and does no I/O of its own:

        shard = Shard(topology, routes, changelog, shard_count)
        for value in partition[shard.head.next_block :]:
            shard.fold(value)
        writes = shard.checkpoint()

    Its state is a function of those messages alone. No clock and no other worker has a say, so whoever folds
    them again closes the same windows with the same contents. The one exception is a monitor that is set
    aside, which misses the blocks from its last checkpoint until the shard is next loaded.

    `between_steps` is called between small steps of work. It may set monitors aside, or raise to stop.
    """

    def __init__(
        self,
        topology: Topology,
        routes: list[Route],
        changelog: Changelog,
        shard_count: int,
        between_steps: Callable[[], None] = lambda: None,
    ) -> None:
        self.changelog = changelog
        self.head = head = changelog.head or ShardHead(shard_count)
        if head.shard_count != shard_count:
            raise InputError(
                f"The state was written for {head.shard_count} shards, and the topics now have "
                f"{shard_count} partitions. 'indep-agent reset' starts the topology afresh."
            )
        if head.clock != (clock := clock_of(topology)):
            head.clock, head.watermarks, head.presents = clock, {}, {}
            head.progress.forget_times()
        # `next_block` as of the last checkpoint that Kafka has acknowledged.
        self.saved_block = head.next_block
        # The size of the messages folded since the last checkpoint.
        self.unsaved_bytes = 0
        self.monitors = Monitors(topology, routes, head, changelog.read, between_steps)
        self.relays = Relays(self.monitors)
        self.backfills = Backfills(self.monitors)
        self._intake = Intake(self.monitors, self.backfills)

    @property
    def has_unsaved(self) -> bool:
        """Whether a checkpoint would write anything new."""
        return self.monitors.has_unsaved or self.saved_block != self.head.next_block

    def fold(self, value: bytes) -> Irregularities:
        """Take in the message at `head.next_block`: a block, a backfill block, an acceptance or a relay."""
        irregularities = Irregularities(duplicates=0, missed=0)
        if (request := Acceptance.in_value(value)) is not None:
            self.monitors.accept(request.monitors, request.segment, request.alerts)
        elif (relay := Relay.in_value(value)) is not None:
            self.relays.receive(relay)
        elif (block := Block.in_backfill_value(value)) is not None:
            self._intake.fold_backfill(block)
        else:
            irregularities = self._intake.fold(unseal("block", value, Block))
        self.head.next_block += 1
        self.unsaved_bytes += len(value)
        return irregularities

    def checkpoint(self) -> Checkpoint:
        """The writes that store all that has changed. They must be made: the next builds on them."""
        changes, dropped = self.monitors.take_changes()
        self.unsaved_bytes = 0
        return self.changelog.checkpoint(self.head, changes, dropped)
