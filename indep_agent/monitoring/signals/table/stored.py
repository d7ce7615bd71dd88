"""The stored form of a pool. The names of these structs' fields are part of the format."""

import msgspec

from indep_agent.monitoring.drift.stored import Array
from indep_agent.monitoring.signals.table.pool import Pool
from indep_agent.monitoring.signals.table.profile import Axis, Profile
from indep_agent.monitoring.signals.table.tie import Tie


class StoredAxis(msgspec.Struct):
    """An `Axis`."""

    hashes: Array
    labels: list[str | None]
    counts: Array
    complete: bool


class StoredProfile(msgspec.Struct):
    """A `Profile`."""

    count: int
    axes: list[StoredAxis]
    cells: Array
    counts: Array
    scale: float
    doubt: float


class StoredTie(msgspec.Struct):
    """A `Tie`."""

    count: int
    excess: float
    noise_floor: float
    sketch_error: float
    agreement: float | None = None
    agreement_error: float = 0.0
    burst: float = 1.0


class StoredPool(msgspec.Struct):
    """A `Pool`."""

    start: int
    end: int
    profile: StoredProfile
    ties: list[StoredTie]
    steadiness: float = 1.0


def store_pool(pool: Pool) -> StoredPool:
    """A pool's stored form."""
    own = pool.profile
    axes = [StoredAxis(Array.of(a.hashes), a.labels, Array.of(a.counts), a.complete) for a in own.axes]
    profile = StoredProfile(own.count, axes, Array.of(own.cells), Array.of(own.counts), own.scale, own.doubt)
    ties = [StoredTie(**vars(tie)) for tie in pool.ties]
    return StoredPool(pool.start, pool.end, profile, ties, float(pool.steadiness))


def load_pool(stored: StoredPool) -> Pool:
    """What `store_pool` was given."""
    own = stored.profile
    axes = tuple(Axis(a.hashes.numbers(), a.labels, a.counts.numbers(), a.complete) for a in own.axes)
    profile = Profile(own.count, axes, own.cells.numbers(), own.counts.numbers(), own.scale, own.doubt)
    ties = tuple(Tie(**msgspec.structs.asdict(tie)) for tie in stored.ties)
    return Pool(stored.start, stored.end, profile, ties, stored.steadiness)
