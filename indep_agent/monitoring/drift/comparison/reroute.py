"""A value that moves in bulk to a partner it hardly had: Germany billed in dollars, or with no currency.

The shared fit cannot see this. Where the reference has next to nothing in a cell, an extreme change of
marginals fills it without touching any odds ratio. Here such a change is taken for what it usually is.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.monitoring.drift.comparison.shift import CHANGED_CELLS, SIGNIFICANCE_TO_GO_ON, WORTH_LISTING
from indep_agent.monitoring.drift.window.profile import Profile
from indep_agent.monitoring.record import Cell

# A pairing's share of a value's records must grow more than this many times. Traffic mix does less.
_SURGE = 10
# A new partner must be this many times commoner with the value than elsewhere, or it is only a new value.
_CONCENTRATION = 2
_TAKEOVER = 0.9
_MIN_SHARE = 0.002
# Fewer records cannot show such a surge, whatever the window's size.
_MIN_RECORDS = 20


@dataclass(frozen=True)
class Reroute:
    """The records that moved, with the figures that a `Shift` has."""

    value: float
    floor: float
    effect: float
    p_value: float
    cells: tuple[Cell, ...]

    def changed_cells(self) -> tuple[Cell, ...]:
        """The cells that they moved to."""
        return self.cells


def find_reroute(current: Profile, reference: Profile, burst: float, floor: float) -> Reroute | None:
    """The largest reroute among the pairs of columns. `floor` is passed on, as the comparison's noise."""
    pairs = combinations(range(len(current.axes)), 2)
    found = (_between(current, reference, pair, burst, floor) for pair in pairs)
    return max(filter(None, found), key=lambda reroute: reroute.effect, default=None)


def _between(
    current: Profile, reference: Profile, pair: tuple[int, int], burst: float, floor: float
) -> Reroute | None:
    keys, pairing_of_cell = np.unique(_keys(current, pair), return_inverse=True)
    sizes = np.bincount(pairing_of_cell, current.counts, len(keys))
    common = np.flatnonzero(sizes >= max(_MIN_SHARE * current.count, _MIN_RECORDS))
    now = sizes[common]
    here = np.divmod(keys[common], len(current.axes[pair[1]]))
    there = [
        reference.axes[j].index.find(current.axes[j].hashes[at]) for j, at in zip(pair, here, strict=True)
    ]
    totals = [current.axes[j].counts[at] for j, at in zip(pair, here, strict=True)]
    earlier = [np.append(reference.axes[j].counts, 0)[at] for j, at in zip(pair, there, strict=True)]
    before = _at_most(reference, pair, there)
    surging = [now * old > _SURGE * before * total for total, old in zip(totals, earlier, strict=True)]
    if not np.any(surging):
        return None

    unit = max(current.scale, reference.scale) + burst - 1
    surges = [_p_of_ratio(now / unit, totals[s], before / unit, earlier[s], _SURGE) for s in (0, 1)]
    # Between known values, both must see the surge: one alone sees any change in the other's traffic.
    chances = [np.maximum(*surges)]
    for side, other in ((0, 1), (1, 0)):
        is_missing = (
            current.axes[pair[other]].labels.take(here[other]).is_null().to_numpy(zero_copy_only=False)
        )
        elsewhere = np.maximum(totals[other] - now, 0)
        apart = _p_of_ratio(
            now / unit, totals[side], elsewhere / unit, current.count - totals[side], _CONCENTRATION
        )
        # A new value with one partner may be a new market. It is a fault if it is null, or replaces the old.
        suspect = is_missing | (now >= _TAKEOVER * totals[side])
        chances.append(np.where(suspect, np.maximum(surges[side], apart), 1))
    p_values = np.min(chances, axis=0) * len(chances) * len(now)
    moved = p_values < SIGNIFICANCE_TO_GO_ON
    if not moved.any():
        return None

    # What each pairing would hold at the share that it had of the value with the clearer surge.
    usual = np.where(
        surges[0] <= surges[1], totals[0] / np.maximum(earlier[0], 1), totals[1] / np.maximum(earlier[1], 1)
    )
    usual_part = np.ones(len(keys))
    usual_part[common[moved]] = (usual * before / now)[moved]
    expected = current.counts * usual_part[pairing_of_cell]
    surplus = current.counts - expected
    leading = np.argsort(-surplus, kind="stable")[:CHANGED_CELLS]
    cells = tuple(
        Cell(
            values=current.labels(current.cells[at]),
            observed=float(current.counts[at]),
            expected=round(float(expected[at]), 2),
        )
        for at in leading
        if surplus[at] >= WORTH_LISTING * surplus[leading[0]]
    )
    share = float(surplus.sum()) / current.count
    return Reroute(min(share + floor, 2), floor, share, float(p_values.min()), cells)


def _keys(profile: Profile, pair: tuple[int, int]) -> Ints:
    return profile.cells[:, pair[0]] * len(profile.axes[pair[1]]) + profile.cells[:, pair[1]]


def _at_most(reference: Profile, pair: tuple[int, int], positions: list[Ints]) -> Floats:
    """The most records that the reference can have had with each pairing; -1 is a value it does not list."""
    keys, pairing_of_cell = np.unique(_keys(reference, pair), return_inverse=True)
    wanted = positions[0] * len(reference.axes[pair[1]]) + positions[1]
    rows = np.searchsorted(keys, wanted)
    listed = (positions[0] >= 0) & (positions[1] >= 0)
    held = np.append(np.bincount(pairing_of_cell, reference.counts, len(keys)), 0)[rows]
    held = held * (listed & (np.append(keys, -1)[rows] == wanted))
    # A value's records outside the cells that are kept may all belong here.
    unkept = []
    for j, at in zip(pair, positions, strict=True):
        axis = reference.axes[j]
        outside = np.maximum(axis.counts - np.bincount(reference.cells[:, j], reference.counts, len(axis)), 0)
        unlisted = 0 if axis.complete else axis.counts.min(initial=reference.count)
        unkept.append(np.append(outside, unlisted)[at])
    is_sure = listed & (len(reference.axes) == 2)
    return held + np.where(is_sure, reference.scale - 1, np.minimum(*unkept))


def _p_of_ratio(count: Floats, out_of: Floats, other: Floats, other_out_of: Floats, ratio: float) -> Floats:
    """Against one rate being at most `ratio` times the other: the exact test for two Poisson counts."""
    from scipy.special import betainc

    return np.asarray(
        betainc(count, other + 1, ratio * out_of / (ratio * out_of + np.maximum(other_out_of, 0)))
    )
