"""The cells on which two windows can be compared, counted in independent draws."""

from dataclasses import dataclass

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.monitoring.drift.window.pairing import Pairing, in_both
from indep_agent.monitoring.drift.window.profile import Profile, dithered

# A sketch may have lost half a draw from any cell. That is within the noise of a cell whose draws are
# split no finer than its size over this.
_DRAWS_TO_SPLIT = 4


@dataclass(frozen=True)
class Overlap:
    """The cells of either window whose values all occur in both, as positions on the reference's axes."""

    cells: Ints
    # The same, with a number for each value that no other column uses.
    terms: Ints
    # Records in the current window.
    observed: Floats
    # Whole numbers of draws, which vary no more than counts of independent records would.
    now: Floats
    before: Floats
    # The records that a draw stands for. The two are in the same ratio in every cell.
    unit_now: Floats
    unit_before: Floats
    # Whether every draw is one record.
    exact: bool


def overlap_of(current: Profile, reference: Profile, burst: int) -> Overlap | None:
    """The overlap of two windows, or None if they have no values in common."""
    pairing = Pairing(current, reference)
    listed = (pairing.cells < [len(axis) for axis in reference.axes]).all(axis=1)
    cells, observed, earlier = pairing.cells[listed], pairing.now[listed], pairing.before[listed]
    # A sketch's sampling and bursts of records are separate sources of noise, so their variances add.
    scales = (current.scale + burst - 1, reference.scale + burst - 1)
    # A sampled sketch knows its large cells much better than to the nearest `scale`.
    sizes = observed / scales[0] + earlier / scales[1]
    splits = np.clip(sizes / _DRAWS_TO_SPLIT, 1, min(scales) / burst)
    unit_now, unit_before = scales[0] / splits, scales[1] / splits
    exact = max(scales) == 1
    now = observed if exact else dithered(observed / unit_now, cells, current.count)
    before = earlier if exact else dithered(earlier / unit_before, cells, ~reference.count)

    terms = cells + np.cumsum([0] + [len(axis) for axis in reference.axes[:-1]])
    kept = in_both(terms, now, before)
    if not kept.any():
        return None
    terms = np.unique(terms[kept], return_inverse=True)[1].reshape(-1, len(reference.axes))
    return Overlap(
        cells[kept], terms, observed[kept], now[kept], before[kept], unit_now[kept], unit_before[kept], exact
    )
