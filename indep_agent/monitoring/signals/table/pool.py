"""The summary of a table: one window, or several as one table in which the older ones fade."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.monitoring.drift.per_cell import as_stored
from indep_agent.monitoring.drift.signal import Summary
from indep_agent.monitoring.signals.table.fit import rake, shared_odds
from indep_agent.monitoring.signals.table.pairing import Pairing, in_both
from indep_agent.monitoring.signals.table.profile import Axis, Profile, rows_of
from indep_agent.monitoring.signals.table.strength import tie_change
from indep_agent.monitoring.signals.table.tie import Tie

_TIES = 5
# It must fit a stored integer.
_MAX_COUNT = 2**62
_EXACT_AS_STORED = 2**24
# Of one record, after some sixty windows.
_FADED = 0.02


class Bounds(NamedTuple):
    """The most that a pool keeps: values of each column, and cells."""

    values: int
    cells: int


WHOLE = Bounds(2_048, 16_384)


@dataclass(frozen=True)
class Pool(Summary):
    """The commonest values of some windows, with the association that they share."""

    start: int
    end: int
    profile: Profile
    # Those of the newest windows.
    ties: tuple[Tie, ...]
    # A faded sum varies less than a count of its size: as little as a count this many times larger.
    steadiness: float = 1.0

    @classmethod
    def of(cls, start: int, end: int, profile: Profile, tie: Tie, following: "Pool | None") -> "Pool":
        """One window. Of a wide table it keeps the commonest values, and those of `following`."""
        fits = len(profile.cells) <= WHOLE.cells and max(map(len, profile.axes)) <= WHOLE.values
        # Whole counts of this size, commonest first, are already as a pool keeps them.
        if not (fits and profile.scale == 1 and not profile.doubt and profile.count <= _EXACT_AS_STORED):
            profile = _bounded(profile, WHOLE, following)
        return cls(start, end, profile.with_short_labels(), (tie,))

    @cached_property
    def evidence(self) -> Profile:
        """The table as counts of independent records that would vary as much as it does."""
        return self.profile if self.steadiness == 1 else self.profile.scaled(self.steadiness)

    @property
    def volume(self) -> float:
        """The mean size of the newest windows."""
        return sum(tie.count for tie in self.ties) / len(self.ties)

    def typical_tie(self, now: Tie) -> Tie:
        """Of the newest windows' ties, the one from which `now` has made the median move."""
        moves = sorted(
            (tie_change(now, tie, len(self.profile.axes)).moved, at) for at, tie in enumerate(self.ties)
        )
        middle = moves[(len(moves) - 1) // 2 : len(moves) // 2 + 1]
        return self.ties[min(middle, key=lambda move: abs(move[0]))[1]]

    def at_size_of(self, tie: Tie) -> Profile:
        """The table, scaled to the size of one of its windows."""
        return self.profile.scaled(tie.count / self.profile.count)

    def joined(self, newer: "Pool", *, keeping: float) -> "Pool":
        pairing = Pairing(self._admitted(newer.profile), self.profile.scaled(keeping))
        return self._sum(newer, pairing, _with_one_association(pairing), keeping)

    def standing_for(self, windows: Sequence["Pool"]) -> "Pool":
        return replace(self, ties=tuple(window.ties[0] for window in windows[-_TIES:]))

    def trimmed(self, cells: int) -> "Pool":
        return replace(self, profile=_bounded(self.profile, Bounds(min(cells // 4, WHOLE.values), cells)))

    def mixed(self, other: "Pool", *, like: "Pool") -> "Pool | None":
        total = min(self.evidence.count, other.evidence.count)
        pairing = Pairing(
            other.profile.scaled(1 / other.profile.count), self.profile.scaled(1 / self.profile.count)
        )
        paired = Profile(1, pairing.axes, pairing.cells, pairing.now, 1, 0)
        aim = like.profile.observed(like.profile.translate(pairing.cells.T, paired)) / like.profile.count
        way = pairing.now - pairing.before
        share = float((aim - pairing.before) @ way) / max(float(way @ way), 1e-12)
        if not 0.02 < share < 0.98:
            return None
        own, theirs = (
            replace(pool, profile=pool.profile.scaled(part * total / pool.profile.count), steadiness=1)
            for pool, part in ((self, 1 - share), (other, share))
        )
        pairing = Pairing(theirs.profile, own.profile)
        mixture = own._sum(theirs, pairing, pairing.now + pairing.before, 1)
        # No window had the mixture's tie, so only its pattern is judged.
        return replace(mixture, start=self.start, end=self.end, ties=like.ties)

    def _admitted(self, newer: Profile) -> Profile:
        """Without the values that are no commoner than those for which there was no room.

        They would come and go, and a value with a short past is less steady than the pool is taken to be.
        """
        if all(axis.complete for axis in self.profile.axes):
            return newer
        kept = []
        for own, axis in zip(self.profile.axes, newer.axes, strict=True):
            bar = (
                0 if own.complete or not len(own) else 2 * own.counts.min() * newer.count / self.profile.count
            )
            kept.append(np.flatnonzero((axis.counts > bar) | (own.places_of(axis) >= 0)))
        return newer.select(kept)

    def _sum(self, newer: "Pool", pairing: Pairing, counts: Floats, keeping: float) -> "Pool":
        old, new = pairing.reference, pairing.current
        variance = old.count * keeping / self.steadiness + new.count / newer.steadiness
        share = new.count / (old.count + new.count)
        profile = Profile(
            old.count + new.count,
            pairing.axes,
            pairing.cells,
            counts,
            _blend(old.scale, new.scale, share),
            old.doubt + share * (new.doubt - old.doubt),
        )
        # What has faded to a twentieth no longer counts as part of the reference's time.
        memory = 3 / (1 - keeping) * (newer.end - self.end) if keeping < 1 else newer.end - self.start
        start = max(
            self.start, newer.start - round(memory / (newer.end - newer.start)) * (newer.end - newer.start)
        )
        ties = (*self.ties, *newer.ties)[-_TIES:]
        steadiness = profile.count / variance
        if profile.count > _MAX_COUNT:
            profile = profile.scaled(_MAX_COUNT / profile.count)
        return Pool(start, newer.end, _bounded(profile, WHOLE), ties, steadiness)


def _blend(old: float, new: float, share: float) -> float:
    """A sketch's scale fades with its records, until the pool counts as exact again."""
    blended = old + share * (new - old)
    return blended if blended > 1.05 else 1.0


def _with_one_association(pairing: Pairing) -> Floats:
    """The sum of both tables, less the association that a difference in their marginals would put in it."""
    totals = pairing.now + pairing.before
    shared = in_both(pairing.cells, pairing.now, pairing.before).nonzero()[0]
    if len(shared):
        cells, both = rows_of(pairing.cells, shared), totals[shared]
        odds = shared_odds(cells, pairing.now[shared], pairing.before[shared])
        totals[shared] = rake(both * np.sqrt(odds) / (odds + 1.0), cells, both, rounds=3)
    return totals


def _bounded(profile: Profile, bounds: Bounds, following: Pool | None = None) -> Profile:
    """The sub-table of the commonest values, in order.

    The rest is dropped, not pooled: a change of mix inside a pool would read as a change of association.
    """
    orders = [
        (-axis.counts).argsort(kind="stable")[: np.count_nonzero(axis.counts > _FADED)]
        for axis in profile.axes
    ]
    if len(held := (profile.counts > _FADED).nonzero()[0]) < len(profile.counts):
        profile = profile.with_cells(rows_of(profile.cells, held), profile.counts[held], profile.axes)
    if len(profile.cells) > bounds.cells or max(map(len, orders)) > bounds.values:
        ranks = [_ranks(profile, j, order, following) for j, order in enumerate(orders)]
        deepest = np.max([rank[at] for rank, at in zip(ranks, profile.cells.T, strict=True)], axis=0)
        depth = bounds.values
        if len(deepest) > bounds.cells:
            depth = min(depth, int(np.partition(deepest, bounds.cells)[bounds.cells]))
        orders = [
            order[rank[order] < depth][: bounds.values] for order, rank in zip(orders, ranks, strict=True)
        ]
    kept = profile.select(orders)
    axes = tuple(Axis(axis.hashes, axis.labels, as_stored(axis.counts), axis.complete) for axis in kept.axes)
    return kept.with_cells(kept.cells, as_stored(kept.counts), axes)


def _ranks(profile: Profile, column: int, order: Ints, following: Pool | None) -> Ints:
    """Each value's place by count. Among equally common values that is luck, so a pool's own places stand."""
    axis = profile.axes[column]
    ranks = np.full(len(axis), len(axis) + WHOLE.values)
    ranks[order] = np.arange(len(order))
    if following is None:
        return ranks
    known = following.profile.axes[column].places_of(axis)
    return np.where(known >= 0, known, ranks)
