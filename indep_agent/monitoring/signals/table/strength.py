"""How far the strength of the tie moved between two windows: the excess, or on a wide table the agreement."""

import math
from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.monitoring.record import Cell
from indep_agent.monitoring.signals.table.cells import CHANGED_CELLS, WORTH_LISTING
from indep_agent.monitoring.signals.table.profile import Profile
from indep_agent.monitoring.signals.table.tie import Tie

# The reference can say what a new mix would do only if nearly all records of both windows have values that
# it saw often enough, and whose share changed by less than this factor. A storm or a default is no mix.
_KNOWN_SHARE = 0.95
_KNOWN_DRAWS = 20
_MIX_FACTOR = 20
_RAKING_ROUNDS = 50
_FLOOR_LEFT_BY_MIX = 2 / 3
# From this noise floor on, the excess has little room left to move in.
_SATURATED = 0.3


class TieChange(NamedTuple):
    """A move in one measure of the tie, which is negative if it loosened."""

    measure: str
    now: float
    before: float
    moved: float
    error: float
    # The part of the error that does not assume independent records.
    known_error: float


def tie_change(now: Tie, before: Tie, columns: int, burst: float = 1) -> TieChange:
    """The move of the excess, less what the floor explains; or of the agreement, if that says more."""
    moved = now.excess - before.excess
    moved = math.copysign(max(abs(moved) - _due_to_floor(now, before), 0), moved)
    # About the most that the excess of k columns varies: that of a two-valued column and its copies.
    variance = burst * (columns - 1) / 4 * (1 / now.count + 1 / before.count)
    known = math.hypot(now.sketch_error, before.sketch_error)
    changes = [TieChange("excess", now.excess, before.excess, moved, math.sqrt(variance + known**2), known)]
    is_saturated = max(now.noise_floor, before.noise_floor) > _SATURATED
    if is_saturated and now.agreement is not None and before.agreement is not None:
        error = math.hypot(now.agreement_error, before.agreement_error)
        changes.append(
            TieChange(
                "agreement", now.agreement, before.agreement, now.agreement - before.agreement, error, error
            )
        )
        return max(changes, key=lambda change: abs(change.moved) - 3 * change.error)
    return changes[0]


def strength_effect(change: TieChange, now: Profile, before: Profile, burst: float) -> float:
    """The size of a move, less what a change of traffic mix explains."""
    effect = abs(change.moved)
    if change.measure != "excess" or effect <= change.error:
        return effect
    return max(effect - max(math.copysign(1, change.moved) * _due_to_mix(now, before, burst), 0), 0)


def strength_cells(now: Profile, before: Profile) -> tuple[Cell, ...]:
    """The cells that changed most, each expected as far from independence as in the reference."""
    gone = np.array(now.translate(before.cells.T, before))
    has_vanished = now.find(gone) < 0
    here = np.hstack([now.cells.T, gone[:, has_vanished]]).T
    there = np.hstack([np.array(before.translate(now.cells.T, now)), before.cells.T[:, has_vanished]]).T
    observed = now.observed(here.T)
    surplus = (before.observed(there.T) - before.expected(there.T)) * (now.count / before.count)
    rarest = np.min(
        [np.append(axis.counts, np.inf)[at] for axis, at in zip(now.axes, here.T, strict=True)], axis=0
    )
    expected = np.clip(now.expected(here.T) + surplus, 0, rarest)
    change = np.round(np.abs(observed - expected), 2) * (now.knows(here) & before.knows(there))
    # Of two cells that changed alike, the smaller tells more: "cancelled" rather than "flew".
    leading = np.lexsort((expected, -change))[:CHANGED_CELLS]
    return tuple(
        Cell(
            values=now.labels(here[at]) if at < len(now.cells) else before.labels(there[at]),
            observed=round(float(observed[at]), 2),
            expected=round(float(expected[at]), 2),
        )
        for at in leading
        if change[at] > WORTH_LISTING * change[leading[0]]
    )


def _due_to_floor(one: Tie, other: Tie) -> float:
    """The excess that a lower noise floor uncovers, with the tie as it was.

    More records lower the floor by at most their square root, and a more uneven mix by a part of it.
    """
    weak, strong = (one, other) if one.excess <= other.excess else (other, one)
    at_most = weak.noise_floor * (1 - _FLOOR_LEFT_BY_MIX * math.sqrt(min(weak.count / strong.count, 1)))
    return min(max(weak.noise_floor - strong.noise_floor, 0), at_most)


def _due_to_mix(now: Profile, before: Profile, burst: float) -> float:
    """How far the reference's distance moves when it is given today's marginals; 0 if it cannot tell."""
    targets = []
    for axis, earlier in zip(now.axes, before.axes, strict=True):
        counts = axis.counts_of(earlier)
        growth = (counts / now.count) / (earlier.counts / before.count)
        known = earlier.counts >= _KNOWN_DRAWS * (before.scale + burst - 1)
        known &= (growth < _MIX_FACTOR) & (growth > 1 / _MIX_FACTOR)
        if min(counts[known].sum() / now.count, earlier.counts[known].sum() / before.count) < _KNOWN_SHARE:
            return 0
        targets.append(counts)
    remixed = before.counts.copy()
    for _ in range(_RAKING_ROUNDS):
        for values, target in zip(before.cells.T, targets, strict=True):
            remixed *= (target / np.maximum(np.bincount(values, remixed, len(target)), 1e-12))[values]
    return _distance(before.cells, remixed) - _distance(before.cells, before.counts)


def _distance(cells: Ints, counts: Floats) -> float:
    shares = counts / max(counts.sum(), 1e-12)
    independent = np.prod([np.bincount(values, shares)[values] for values in cells.T], axis=0)
    return float(np.maximum(shares - independent, 0).sum())
