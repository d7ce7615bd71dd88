"""A value that moves in bulk to a partner it hardly had: Germany billed in dollars, or with no currency.

The shared fit cannot see this. Where the reference has next to nothing in a cell, an extreme change of
marginals fills it without touching any odds ratio. Here such a change is taken for what it usually is.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from indep_agent.data.columns import MISSING_HASH, Floats, Ints
from indep_agent.monitoring.record import Cell
from indep_agent.monitoring.signals.table.cells import CHANGED_CELLS, WORTH_LISTING
from indep_agent.monitoring.signals.table.profile import Profile

# A pairing with a higher p-value is not counted as moved.
_SIGNIFICANCE = 0.01
# A new partner must be this many times commoner with the value than elsewhere, or it is only a new value.
_CONCENTRATION = 2
_TAKEOVER = 0.9
_MIN_SHARE = 0.002
# Fewer records cannot show such a surge, whatever the window's size.
_MIN_RECORDS = 20


@dataclass(frozen=True)
class Reroute:
    """The share of the records that moved, and the cells that they moved to."""

    effect: float
    p_value: float
    cells: tuple[Cell, ...]


def find_reroute(current: Profile, reference: Profile, burst: float, surge: float) -> Reroute | None:
    """The largest reroute among the pairs of columns. A pairing's share must grow `surge` times."""
    pairs = combinations(range(len(current.axes)), 2)
    found = (_between(current, reference, pair, burst, surge) for pair in pairs)
    return max(filter(None, found), key=lambda reroute: reroute.effect, default=None)


def _between(
    current: Profile, reference: Profile, pair: tuple[int, int], burst: float, surge: float
) -> Reroute | None:
    two, pairing_of_cell = _of_pair(current, pair)
    common = (two.counts >= max(_MIN_SHARE * current.count, _MIN_RECORDS)).nonzero()[0]
    if not len(common):
        return None
    now, here, earlier_two = (
        two.counts[common],
        two.cells.T.take(common, axis=1),
        _of_pair(reference, pair)[0],
    )
    there = [
        own.places_of(theirs)[at] for own, theirs, at in zip(earlier_two.axes, two.axes, here, strict=True)
    ]
    totals = [axis.counts[at] for axis, at in zip(two.axes, here, strict=True)]
    earlier = [axis.padded[at] for axis, at in zip(earlier_two.axes, there, strict=True)]
    before = earlier_two.observed(there)

    def any_surge() -> bool:
        bar = surge * before
        return any(
            np.count_nonzero(now * old > bar * total) for total, old in zip(totals, earlier, strict=True)
        )

    # What the reference may have had beyond its cells can only make a surge smaller, and is seldom needed.
    if not any_surge():
        return None
    before = before + _unseen(earlier_two, there, is_whole=len(reference.axes) == 2)
    if not any_surge():
        return None

    unit = max(current.scale, reference.scale) + burst - 1
    surges = [_p_of_ratio(now / unit, totals[s], before / unit, earlier[s], surge) for s in (0, 1)]
    # Between known values, both must see the surge: one alone sees any change in the other's traffic.
    chances = [np.maximum(*surges)]
    for side, other in ((0, 1), (1, 0)):
        is_missing = two.axes[other].hashes[here[other]] == MISSING_HASH
        elsewhere = np.maximum(totals[other] - now, 0)
        apart = _p_of_ratio(
            now / unit, totals[side], elsewhere / unit, current.count - totals[side], _CONCENTRATION
        )
        # A new value with one partner may be a new market. It is a fault if it is null, or replaces the old.
        suspect = is_missing | (now >= _TAKEOVER * totals[side])
        chances.append(np.where(suspect, np.maximum(surges[side], apart), 1))
    p_values = np.min(chances, axis=0) * len(chances) * len(now)
    moved = p_values < _SIGNIFICANCE
    if not moved.any():
        return None

    # What each pairing would hold at the share that it had of the value with the clearer surge.
    usual = np.where(
        surges[0] <= surges[1], totals[0] / np.maximum(earlier[0], 1), totals[1] / np.maximum(earlier[1], 1)
    )
    usual_part = np.ones(len(two.counts))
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
    return Reroute(float(surplus.sum()) / current.count, float(p_values.min()), cells)


def _of_pair(profile: Profile, pair: tuple[int, int]) -> tuple[Profile, Ints | slice]:
    """The table of two of the columns, and the row there of each cell."""
    if len(profile.axes) == 2:
        return profile, slice(None)
    first, second = (profile.axes[j] for j in pair)
    keys = profile.cells[:, pair[0]] * len(second) + profile.cells[:, pair[1]]
    keys, rows = np.unique(keys, return_inverse=True)
    counts = np.bincount(rows, profile.counts, len(keys)).astype(float, copy=False)
    return profile.with_cells(np.array(np.divmod(keys, len(second))).T, counts, (first, second)), rows


def _unseen(reference: Profile, positions: list[Ints], *, is_whole: bool) -> Floats:
    """The most records beyond its cell's that the reference can have had with each pairing.

    A position of -1 is a value that it does not list. `is_whole` says that it has no other columns.
    """
    # A value's records outside the cells that are kept may all belong here.
    unkept = []
    for axis, values, at in zip(reference.axes, reference.cells.T, positions, strict=True):
        outside = np.maximum(axis.counts - np.bincount(values, reference.counts, len(axis)), 0)
        unlisted = 0 if axis.complete else axis.counts.min(initial=reference.count)
        unkept.append(np.append(outside, unlisted)[at])
    is_sure = (positions[0] >= 0) & (positions[1] >= 0) & is_whole
    return np.where(is_sure, reference.scale - 1, np.minimum(*unkept))


def _p_of_ratio(count: Floats, out_of: Floats, other: Floats, other_out_of: Floats, ratio: float) -> Floats:
    """Against one rate being at most `ratio` times the other: the exact test for two Poisson counts."""
    from scipy.special import betainc

    return np.asarray(
        betainc(count, other + 1, ratio * out_of / (ratio * out_of + np.maximum(other_out_of, 0)))
    )
