"""How much the association changed between two windows, whatever their marginals did."""

from functools import cached_property

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.monitoring.drift.comparison import null_distribution
from indep_agent.monitoring.drift.comparison.fit import SharedFit, rake
from indep_agent.monitoring.drift.comparison.overlap import Overlap, overlap_of
from indep_agent.monitoring.drift.window.profile import Profile
from indep_agent.monitoring.record import Cell

# The chance, for each kind of alert and each window, of calling noise a change.
SIGNIFICANCE = 1e-5
# A firing alert goes on at a weaker level of evidence than it took to start it, or it would flap.
SIGNIFICANCE_TO_GO_ON = 0.01
CHANGED_CELLS = 6
# A cell that changed by less than this share of the leading cell's change explains nothing.
WORTH_LISTING = 0.2


class Shift:
    """The two distances between each window and the fit that gives both one association, added up."""

    def __init__(self, current: Profile, reference: Profile, overlap: Overlap) -> None:
        self._current, self._reference, self._overlap = current, reference, overlap
        self._totals = overlap.now + overlap.before
        self._fit = SharedFit(overlap.terms, overlap.now, self._totals)
        # Shares of the whole windows: a change among values that carry little traffic is a small change.
        share = (overlap.unit_now / current.count + overlap.unit_before / reference.count) / 2
        self._residuals = share * (overlap.now - self._totals * self._fit.chances)
        self._parts = np.abs(self._residuals)
        self._noise = share * null_distribution.mean_absolute_residuals(self._fit, self._totals)
        self.value = float(self._parts.sum())
        self.floor = float(self._noise.sum())

    @cached_property
    def effect(self) -> float:
        """The largest of three low estimates of the true shift.

        The first is the shift above its floor. The noise of a thousand cells can hide a real change from it,
        so the others add up only the cells that changed beyond doubt, and the net flow of records between
        the most and the least over-represented cells.
        """
        certain = float((self._parts - self._noise)[self._p_of_cells < SIGNIFICANCE].sum())
        flow = 0.0
        if self._p_of_trend < SIGNIFICANCE:
            # Cells that tie stay together, as their order says which window they were first seen in.
            groups = np.unique(self._association, return_inverse=True)[1]
            flow = 2 * float(np.abs(np.cumsum(np.bincount(groups, self._residuals))).max())
        doubt = max(self._current.doubt, self._reference.doubt)
        return max(self.value - self.floor - doubt, flow - doubt, certain)

    @cached_property
    def p_value(self) -> float:
        """Against an unchanged association: the best of three tests, times three."""
        all_cells = null_distribution.p_of_all_cells(self._fit, self._overlap.now, self._totals)
        return min(3 * min(all_cells, self._p_of_trend, float(self._p_of_cells.min())), 1)

    @cached_property
    def _p_of_cells(self) -> Floats:
        return null_distribution.p_of_each_cell(self._fit, self._overlap.now, self._totals)

    @cached_property
    def _p_of_trend(self) -> float:
        # Sampling makes counts steadier than chance would, and then a cell's total does favour one window.
        if not self._overlap.exact:
            return 1
        return null_distribution.p_of_trend(self._fit, self._overlap.now, self._totals, self._association)

    @cached_property
    def _association(self) -> Floats:
        """How over-represented each cell is in both windows together, which favours neither."""
        marginals = sum(np.log(np.bincount(terms, self._totals)[terms]) for terms in self._overlap.terms.T)
        return np.log(self._totals) - marginals

    def changed_cells(self) -> tuple[Cell, ...]:
        """The cells that changed most, each with the count that the reference's association would give it."""
        overlap = self._overlap
        now, before = overlap.now * overlap.unit_now, overlap.before * overlap.unit_before
        surprise = null_distribution.deviances(overlap.now, self._totals, self._fit.chances)
        return tuple(
            Cell(
                values=self._reference.labels(overlap.cells[at]),
                observed=float(overlap.observed[at]),
                expected=expected,
            )
            for at, expected in leading_cells(overlap.terms, now, before, surprise, self._parts)
        )


def leading_cells(
    cells: Ints, now: Floats, before: Floats, surprise: Floats, parts: Floats
) -> list[tuple[int, float]]:
    """The rows that are both surprising and a large part of the shift, each with its expected count."""
    # The trace of today's counts makes the marginals reachable where the reference has empty cells.
    expected = rake(before / before.sum() + 1e-4 * now / now.sum(), cells, now)
    leading = np.argsort(-np.round(surprise * parts, 9), kind="stable")[:CHANGED_CELLS]
    return [
        (at, round(float(expected[at]), 2))
        for at in leading
        if parts[at] >= WORTH_LISTING * parts[leading[0]]
    ]


def measure_shift(current: Profile, reference: Profile, burst: int = 1) -> Shift | None:
    """The shift between two windows, or None if they have no values in common."""
    overlap = overlap_of(current, reference, burst)
    return None if overlap is None else Shift(current, reference, overlap)
