"""How far one window's table departs from a pool, given how much each cell usually does."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce

import numpy as np

from indep_agent.data.columns import Floats
from indep_agent.monitoring.drift.per_cell import CellNoise, PerCell
from indep_agent.monitoring.drift.signal import (
    Departure,
    Explanation,
    Finding,
    NeededValue,
    Statistic,
    Verdict,
)
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.record import Cell
from indep_agent.monitoring.signals.table import statistics
from indep_agent.monitoring.signals.table.cells import CHANGED_CELLS, WORTH_LISTING
from indep_agent.monitoring.signals.table.diagnosis import Diagnosis
from indep_agent.monitoring.signals.table.fit import rake, shared_odds
from indep_agent.monitoring.signals.table.marginals import column_distances
from indep_agent.monitoring.signals.table.missing import find_missing
from indep_agent.monitoring.signals.table.pairing import Pairing, in_both
from indep_agent.monitoring.signals.table.pool import Pool
from indep_agent.monitoring.signals.table.profile import rows_of
from indep_agent.monitoring.signals.table.reroute import find_reroute
from indep_agent.monitoring.signals.table.statistics import Reading, Residuals, half_deviance
from indep_agent.monitoring.signals.table.strength import (
    TieChange,
    strength_cells,
    strength_effect,
    tie_change,
)
from indep_agent.monitoring.signals.table.symptoms import symptoms_of
from indep_agent.monitoring.signals.table.wording import Wording
from indep_agent.topology.alerts import Alerts

# No cell adds more than this to a running sum, so that one large basket is not carried along.
_CLIP = 4.0
# A cell this many standard errors out has plainly changed.
_PLAIN = 3
_LIVE_VARIANCE = 0.3
# A sampled sketch knows a cell of this many draws much better than to the nearest draw.
_DRAWS_TO_SPLIT = 4
_NORMAL_COUNT = 20


class TableDeparture(Departure[Pool]):
    """One window's residuals against a pool, with the findings `pattern` and `strength`.

    Both tables are fitted with their own marginals and one shared association. With no change, a cell's
    records fall between the two as a binomial would, widened by the cell's learned noise. The `shift` is the
    sum of the two distances between a table and its fit, and `floor` is what chance makes of that.
    """

    def __init__(
        self,
        window: Pool,
        reference: Pool,
        noise: CellNoise,
        settings: Alerts,
        tuning: Tuning,
        wording: Wording,
    ) -> None:
        super().__init__(window, reference)
        self._noise, self._burst, self._tuning, self._wording = noise, settings.burst, tuning, wording
        self._pairing = pairing = Pairing(window.evidence, reference.evidence)
        rows = in_both(pairing.cells, pairing.now, pairing.before).nonzero()[0]
        # In the order of their keys, as what is kept for each cell is.
        self._rows = rows[pairing.keys[rows].argsort()]
        self._residuals: Residuals | None = None
        self._readings: dict[str, Reading] = {}
        self.shift = self.floor = self._fitted_effect = 0.0
        # Its records could tell a change of this share of them from none by one standard error.
        self._standard_error = math.inf
        if len(self._rows):
            self._fit()
        self.usual_tie = reference.typical_tie(window.ties[-1])
        self.tie_change = self._tie_change()
        self.findings = self._pattern(), self._strength(settings)
        self.misfit = max(self.shift - self.floor, abs(self.tie_change.moved) / 2)
        by_chance = tuning.chance_misfit * math.sqrt(self._burst / window.profile.count)
        self.is_real = self.misfit > tuning.trifling_misfit + by_chance

    @property
    def is_compared(self) -> bool:
        """Whether the two tables have enough values in common for a shift."""
        return self._residuals is not None or self._reroute is not None

    @property
    def dispersion(self) -> float:
        """How many times more the cells have varied in calm windows than independent records would."""
        return self._noise.overall

    def explain(self, verdict: Verdict) -> Explanation:
        now, usual = self.window.profile, self.reference.at_size_of(self.usual_tie)
        cells = self._changed_cells() if verdict.finding.kind == "pattern" else strength_cells(now, usual)
        diagnosis = Diagnosis(now, usual, cells)
        message = self._wording.change(verdict.finding, self.tie_change, self.reference, diagnosis)
        columns, swap = self._wording.columns, diagnosis.swap()
        details = {"swapped_in": swap and columns[swap.column], "symptoms": symptoms_of(columns, now, usual)}
        return Explanation(message, details, cells, diagnosis.needed_values())

    def has_values(self, needed: Sequence[NeededValue]) -> bool:
        axes = self.window.profile.axes
        return all(axes[at].counts[axes[at].hashes == value].sum() >= fewest for at, value, fewest in needed)

    def squared_errors(self, most: float) -> PerCell:
        if (residuals := self._residuals) is None:
            return PerCell()
        # Never quite 0, so that the cell is known to have been seen.
        squares = np.minimum(residuals.surprises**2, most) * self._learned_noise + 0.03
        return PerCell.of(residuals.keys[residuals.live], squares[residuals.live])

    def running_sums(self, before: PerCell) -> PerCell:
        if (residuals := self._residuals) is None:
            return PerCell()
        return before.plus(residuals.keys, _clipped(residuals.linear), keeping=self._tuning.carry)

    def tracked(self) -> Mapping[str, float]:
        return {f"column {at}": distance for at, distance in enumerate(self._column_distances)}

    def is_as_large_as(self, change: "TableDeparture", gross: float) -> bool:
        # If only the mix has changed, it is the mix that must keep still.
        stepped, changed = max(self._column_distances), max(change._column_distances)
        is_mix_moving = change.findings[0].effect < gross / 2 and stepped > max(changed / 2, gross)
        return is_mix_moving or super().is_as_large_as(change, gross)

    @cached_property
    def _column_distances(self) -> list[float]:
        return column_distances(self.window.profile, self.reference.profile)

    def _tie_change(self) -> TieChange:
        return tie_change(self.window.ties[-1], self.usual_tie, len(self.window.profile.axes), self._burst)

    def _pattern(self) -> Finding:
        """Add the two tests for what the fit cannot see, and take the largest effect."""
        pairing, noise, readings = self._pairing, self._noise.overall, self._readings
        current, reference = pairing.current, pairing.reference
        self._reroute = find_reroute(current, reference, self._burst * noise, self._tuning.reroute_surge)
        if self._reroute:
            evidence = math.sqrt(max(-2 * math.log(max(self._reroute.p_value, 1e-300)), 0))
            readings["reroute"] = Reading(evidence, evidence)
        self._missing = find_missing(pairing, (self._burst - 1 + max(current.scale, reference.scale)) * noise)
        readings["missing"] = self._missing.reading
        if unfitted := max(self._missing.effect, self._reroute.effect if self._reroute else 0):
            self.shift = max(self.shift, min(unfitted + self.floor, 2))
        live_cells = 0 if self._residuals is None else int(np.count_nonzero(self._residuals.live))
        found = statistics.with_limits(readings, live_cells, noise, self._tuning)
        return Finding(
            "pattern", max(self._fitted_effect, unfitted), found, ("loosening", self._standard_error)
        )

    def _strength(self, settings: Alerts) -> Finding:
        change, tuning = self.tie_change, self._tuning
        effect = moved = abs(change.moved)
        # Discounting the mix is slow, and decides nothing for a move that is too small either way.
        if moved >= (settings.min_effect("strength") or math.inf) * (1 - settings.hysteresis):
            usual = self.reference.at_size_of(self.usual_tie)
            effect = strength_effect(change, self.window.profile, usual, self._burst)
        # A move that is too small to fire must not make the window borderline.
        evidence = effect if effect >= (settings.min_effect("strength") or math.inf) / 2 else 0
        chance = tuning.strength_errors * math.sqrt(max(change.error**2 - change.known_error**2, 1e-18))
        known = tuning.strength_errors * change.known_error
        statistic = Statistic(evidence, moved, chance, tuning.strength_factor, known=known)
        return Finding("strength", effect, {"strength": statistic}, ("strength", 1))

    def _changed_cells(self) -> tuple[Cell, ...]:
        """The cells that changed most, each with the count that the pool's association would give it."""
        if self._reroute and (self._residuals is None or self._reroute.effect > 2 * self._fitted_effect):
            return self._reroute.cells
        pairing, listed = self._pairing, self._missing.cells
        if self._residuals is not None and self._fitted_effect > self._missing.effect:
            order = self._rows.argsort()
            rows, parts = self._rows[order], self._parts[order]
            now, before = pairing.now[rows], pairing.before[rows]
            # The trace of today's counts makes the marginals reachable where the pool has empty cells.
            expected = rake(before / before.sum() + 1e-4 * now / now.sum(), pairing.cells[rows], now)
            # A cell must be both surprising and a large part of the shift.
            weights = np.round(self._residuals.surprises[order] ** 2 * parts, 9)
            leading = np.argsort(-weights, kind="stable")[:CHANGED_CELLS]
            leading = leading[parts[leading] >= WORTH_LISTING * parts[leading[0]]]
            listed = tuple((int(rows[at]), round(float(expected[at]), 2)) for at in leading)
        return tuple(
            Cell(values=pairing.labels(row), observed=float(pairing.now[row]), expected=expected)
            for row, expected in listed
        )

    def _fit(self) -> None:
        pairing, rows, tuning = self._pairing, self._rows, self._tuning
        current, reference = pairing.current, pairing.reference
        cells, keys = rows_of(pairing.cells, rows), pairing.keys[rows]
        now, before = pairing.now[rows], pairing.before[rows]
        totals, odds = now + before, shared_odds(cells, now, before)
        either = odds + 1.0
        fitted_before = totals / either
        fitted = fitted_before * odds
        gaps, variances = (now - before * odds) / either, fitted / either
        scale = max(current.scale, reference.scale)
        # How many records a draw stands for: a sketch's sampling and bursts add up.
        units: Floats | float = self._burst
        if scale > 1:
            units = np.clip(_DRAWS_TO_SPLIT * scale**2 / totals, 1, scale) + self._burst - 1
        # How many times more than chance each cell varies. One with a short past is taken to be like the
        # rest.
        squares = self._noise.squares.at(keys) + tuning.cell_shrinkage * self._noise.overall
        learned = np.maximum(squares / (self._noise.windows.at(keys) + tuning.cell_shrinkage), 1)
        self._learned_noise = learned
        # Part of what was learned is drift, which stands out more in a window that is larger than usual.
        growth = math.sqrt(max(self.window.volume / self.reference.volume, 1))
        dispersions = units * (1 + (learned - 1) * growth)
        # At least the largest share that a cell has of one of its values is taken up by fitting that value.
        taken = variances / reduce(np.minimum, [np.bincount(column, variances)[column] for column in cells.T])
        draws = np.maximum(totals / units, 1.0)
        # That narrows a cell of one record hardly at all, as with draws from an urn.
        left = (1.0 - taken) / np.maximum(1.0 - taken / draws, 1e-9)
        left = np.minimum(np.maximum(left, 0.0), 1.0)
        freedom = np.maximum(left, 0.05)
        deviances = 2 * (half_deviance(now, fitted, gaps) + half_deviance(before, fitted_before, -gaps))
        linear, weights = gaps / np.sqrt(variances * dispersions), variances / dispersions
        self._standard_error = 1 / (2 * math.sqrt(float(weights.sum())))
        if scale > 1:
            # A sketch draws the same rare cells in every window, which would bend any sum over many of them.
            is_firm = totals * current.count / (current.count + reference.count) >= 2 * scale
            linear, weights = is_firm * linear, is_firm * weights
        self._residuals = residuals = Residuals(
            cells=cells,
            keys=keys,
            totals=totals,
            weights=weights,
            live=variances > _LIVE_VARIANCE * units,
            surprises=np.sign(gaps) * np.sqrt(np.maximum(deviances, 0) / (freedom * dispersions)),
            linear=linear,
            running=(tuning.carry * self._noise.running.at(keys) + _clipped(linear))
            * math.sqrt(1 - tuning.carry**2),
        )
        lift = statistics.lift_of(residuals)
        self._readings |= statistics.measure(residuals, lift, tuning)

        share = (1 / current.count + 1 / reference.count) / 2
        self._parts = share * np.abs(gaps)
        # Each column's marginals take up a part of a cell's variance, about independently of the others'.
        unfitted = reduce(np.multiply, [1.0 - variances / np.bincount(c, variances)[c] for c in cells.T])
        narrowing = np.maximum(unfitted, 0) / np.maximum(1.0 - (1.0 - unfitted) / draws, 1e-9)
        noise = share * units * _mean_deviation(draws, np.minimum(odds, 1.0) / either) * np.sqrt(narrowing)
        self.shift, self.floor = min(float(self._parts.sum()), 2), float(noise.sum())
        doubt = max(current.doubt, reference.doubt)
        # The shift above its usual noise; what plainly changed cells gained or lost; the flow along the lift.
        self._fitted_effect = max(
            self.shift - float(noise @ np.sqrt(dispersions / units)) - doubt,
            2
            * max(
                float(self._parts @ is_plain)
                for is_plain in (residuals.surprises > _PLAIN, residuals.surprises < -_PLAIN)
            ),
            share * abs(float(gaps @ np.sign(lift))) - doubt,
        )


def _clipped(residuals: Floats) -> Floats:
    """Residuals as they enter the running sum."""
    return np.minimum(np.maximum(residuals, -_CLIP), _CLIP)


def _mean_deviation(draws: Floats, chances: Floats) -> Floats:
    """The mean absolute deviation of a binomial: de Moivre's formula, or a normal's if the count is large."""
    from scipy.special import gammaln

    deviations = np.sqrt(2 / np.pi * draws * chances * (1 - chances))
    few = (draws * chances < _NORMAL_COUNT).nonzero()[0]
    n, p = draws[few], chances[few]
    above = np.floor(n * p) + 1
    log_ways = gammaln(n + 1) - gammaln(above + 1) - gammaln(n - above + 1)
    exact = 2 * above * np.exp(np.minimum(log_ways + above * np.log(p) + (n - above + 1) * np.log1p(-p), 9))
    deviations[few] = np.minimum(exact, 2 * n * p)
    return deviations
