"""How far the excess moved between two windows."""

import math

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.monitoring.drift.comparison.shift import CHANGED_CELLS, WORTH_LISTING
from indep_agent.monitoring.drift.window.profile import Profile
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.monitoring.record import Cell

# The reference can say what a new mix would do only if nearly all records of both windows have values that
# it saw often enough, and whose share changed by less than this factor. A storm or a default is no mix.
_KNOWN_SHARE = 0.95
_KNOWN_DRAWS = 20
_MIX_FACTOR = 20
_RAKING_ROUNDS = 50


class Move:
    def __init__(self, current: Snapshot, reference: Snapshot, burst: int) -> None:
        self._current, self._reference = current, reference
        moved = current.excess - reference.excess
        self.effect = max(abs(moved) - _due_to_volume(current, reference), 0)
        spread = math.sqrt(_variance(current, burst) + _variance(reference, burst))
        if self.effect > spread:
            along = math.copysign(1, moved) * _due_to_mix(current.profile, reference.profile, burst)
            self.effect = max(self.effect - max(along, 0), 0)
        self.p_value = math.erfc(self.effect / spread / math.sqrt(2))

    def changed_cells(self) -> tuple[Cell, ...]:
        """Each with the count it would have if it stood as far from independence as in the reference."""
        now, before = self._current.profile, self._reference.profile
        vanished = before.cells[now.find(now.translate(before.cells, before)) < 0]
        here = np.vstack([now.cells, now.translate(vanished, before)])
        there = np.vstack([before.translate(now.cells, now), vanished])
        observed = now.observed(here)
        surplus = (before.observed(there) - before.expected(there)) * (now.count / before.count)
        rarest = np.min(
            [np.append(axis.counts, np.inf)[at] for axis, at in zip(now.axes, here.T, strict=True)], axis=0
        )
        expected = np.clip(now.expected(here) + surplus, 0, rarest)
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


def _variance(window: Snapshot, burst: int) -> float:
    """About the most that the excess of k columns varies: that of a two-valued column and its copies."""
    return burst * (len(window.profile.axes) - 1) / (4 * window.profile.count) + window.sketch_error**2


def _due_to_volume(one: Snapshot, other: Snapshot) -> float:
    """More records lower the noise floor, by at most their square root, and so uncover more excess."""
    quiet, busy = sorted((one, other), key=lambda window: window.profile.count)
    if busy.excess < quiet.excess:
        return 0
    at_most = quiet.noise_floor * (1 - math.sqrt(quiet.profile.count / busy.profile.count))
    return min(max(quiet.noise_floor - busy.noise_floor, 0), at_most)


def _due_to_mix(now: Profile, before: Profile, burst: int) -> float:
    """How far the reference's distance moves when it is given today's marginals; 0 if it cannot tell."""
    targets = []
    for axis, earlier in zip(now.axes, before.axes, strict=True):
        counts = np.append(axis.counts, 0)[axis.index.find(earlier.hashes)]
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
