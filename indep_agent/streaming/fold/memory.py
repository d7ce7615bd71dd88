"""Keeping a worker within its memory limit, by setting aside the monitor that holds the most."""

import logging
import time
from collections.abc import Collection

from indep_agent.streaming.fold.monitors import Monitors
from indep_agent.streaming.heap import available_bytes, release_free_memory, resident_bytes
from indep_agent.streaming.throttle import Throttle
from indep_agent.units import MIB, format_size

log = logging.getLogger(__name__)

# A checkpoint holds a shard's state this many times more: as parts, encoded, and compressed.
_CHECKPOINT_COPIES = 3
# Kept free for a batch in ingest, and for what grows between two looks.
_RESERVE_SHARE = 0.1
# A monitor that holds less is not the cause, and stopping it would not help.
_LEAST_WORTH_FREEING = 8 * MIB
_LOOK_SECONDS = 0.02
_RELEASE_SECONDS = 1.0


class MemoryLimit:
    """A limit on the worker's resident memory. Without one, it is what the container or machine has."""

    def __init__(self, limit: int | None) -> None:
        self.limit = limit or available_bytes()
        self._usable = self.limit * (1 - _RESERVE_SHARE)
        self._next_look = self._next_release = 0.0
        self._throttle = Throttle()

    def enforce(self, shards: Collection[Monitors]) -> None:
        """Set a monitor aside if the next checkpoint could pass the limit. Cheap to call often.

        `shards` has the monitors of each shard.
        """
        if (now := time.monotonic()) < self._next_look:
            return
        self._next_look = now + _LOOK_SECONDS
        if resident_bytes() * (1 + _CHECKPOINT_COPIES) < self._usable or self._need(shards) < self._usable:
            return
        held = [(state.held_bytes, key, shard) for shard in shards for key, state in shard.states.items()]
        size, monitor, shard = max(held, key=lambda entry: entry[0], default=(0, "", None))
        is_worth_it = shard is not None and size >= _LEAST_WORTH_FREEING
        if is_worth_it or now >= self._next_release:
            self._next_release = now + _RELEASE_SECONDS
            release_free_memory()
        if (need := self._need(shards)) < self._usable:
            return
        if shard is not None and is_worth_it:
            shard.set_aside(
                monitor,
                f"it holds {format_size(size)} in {shard.states[monitor].open_panes:,} panes, and the worker "
                f"would pass its memory_limit of {format_size(self.limit)}. Raise the limit, add workers, or "
                "give the monitor fewer segments, a longer slide or a smaller 'memory'.",
            )
        elif self._throttle.allows():
            log.warning(
                "The worker needs %s, too near its memory_limit of %s, and no one monitor is the cause. "
                "Raise the limit or add workers.",
                format_size(need),
                format_size(self.limit),
            )

    def _need(self, shards: Collection[Monitors]) -> int:
        """The worker's memory at the height of a checkpoint, if one began now."""
        # The state of a monitor that is set aside is still carried along from checkpoint to checkpoint.
        sizes = [
            sum(state.bytes_to_store for state in shard.states.values())
            + sum(aside.state_bytes for aside in shard.aside.values())
            for shard in shards
        ]
        return (resident_bytes() or sum(sizes)) + _CHECKPOINT_COPIES * max(sizes, default=0)
