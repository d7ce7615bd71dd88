"""How a tie within strata departs from a pool's. A change in the mix of the strata is no departure."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Floats, Ints
from indep_agent.monitoring.drift.signal import Explanation, Finding, Statistic, Verdict
from indep_agent.monitoring.record import Cell, Label
from indep_agent.monitoring.signals.table import statistics
from indep_agent.monitoring.signals.table.departure import TableDeparture
from indep_agent.monitoring.signals.table.diagnosis import ValueShare
from indep_agent.monitoring.signals.table.fit import rake, without_marginals
from indep_agent.monitoring.signals.table.profile import MAX_KEPT_LABEL
from indep_agent.monitoring.signals.table.strength import TieChange
from indep_agent.monitoring.symptoms import is_label, surest_symptoms
from indep_agent.sketches.adjusted.cells import Cells, added_up, numbered
from indep_agent.sketches.adjusted.reading import floors_of
from indep_agent.sketches.stack import Stack
from indep_agent.sketches.table import Marginal, Table

# A tagged value has the upper half of its stratum's hash and the lower half of its own. Its label is the two
# labels with a separator, where the empty text is the missing value. Stored pools depend on all of this.
_HALF = np.uint64(32)
_LOWER = np.uint64(2**32 - 1)
_SEPARATOR = "\x1f"
# The statistics of a plain table that stay unbiased when strata are small.
_BY_CELL = ("all_cells", "one_cell", "running_value")
# The distance of a smaller stratum says too little to be compared.
_ENOUGH_DRAWS = 30
# A value whose share of its stratum falls this many times has gone. That is no change of mix.
_GONE = 20


def tagged_with_strata(table: Table) -> Table:
    """A table without its last column, the stratum, and with each value told apart by its stratum."""
    *columns, strata = table.cells.T
    marginals, cells, of_strata = [], [], table.marginals[-1]
    for column, own in zip(columns, table.marginals, strict=False):
        members, slots = numbered([strata, column])
        values, owners = column[members], strata[members]
        hashes = of_strata.hashes[owners] & ~_LOWER | own.hashes[values] & _LOWER
        labels = pc.binary_join_element_wise(
            _half(of_strata).take(owners), _half(own).take(values), _SEPARATOR
        )
        marginals.append(Marginal(hashes, labels, added_up(slots, table.counts), np.ones(len(members))))
        cells.append(slots)
    return replace(table, marginals=tuple(marginals), cells=np.column_stack(cells))


def _half(marginal: Marginal) -> pa.StringArray:
    """Its labels, fit to be one half of a tagged label."""
    labels = pc.utf8_slice_codeunits(marginal.labels.fill_null(""), 0, MAX_KEPT_LABEL // 2 - 1)
    return pc.replace_substring(labels, _SEPARATOR, " ")


class StrataDeparture(TableDeparture):
    """A departure between two tables of tagged values.

    The fit then gives every stratum its own size and marginals in each table, and leaves over only a change
    in which values go together within strata. `pattern` tests that cell by cell, and also summed over the
    strata, which finds a common change in strata that are too small to show it alone. `strength` compares
    the distances of the strata at the window's mix.
    """

    def explain(self, verdict: Verdict) -> Explanation:
        pairing, (strata, *values) = self._pairing, self._parts_of_cells
        is_pattern = verdict.finding.kind == "pattern"
        is_common = is_pattern and max(verdict.scores, key=verdict.scores.__getitem__) == "all_strata"
        # The last column is taken for the outcome, and each cell is expected at the reference's rate.
        groups = numbered([strata, *values[:-1]])[1]
        sizes, usual_sizes = (added_up(groups, counts)[groups] for counts in (pairing.now, pairing.before))
        usual = sizes * pairing.before / np.maximum(usual_sizes, 1e-9)
        moves = (pairing.now - usual) * (usual_sizes > 0)
        if is_pattern and self._residuals is not None:
            moves = np.zeros(len(moves))
            moves[self._rows] = self._gaps * (1 if is_common else self._residuals.surprises**2)
        slots = numbered(values if is_common else [strata, *values])[1]
        rows = (slots == added_up(slots, moves).round(9).argmax()) & (usual_sizes > 0)
        row = int(rows.argmax())
        size = float(pairing.now[np.isin(groups, groups[rows])].sum())
        observed, expected = float(pairing.now[rows].sum()), float(usual[rows].sum())
        stratum, labels = self._untagged(row)
        share = ValueShare(
            len(labels) - 1,
            labels[-1],
            dict(enumerate(labels[:-1])),
            observed / max(size, 1),
            expected / max(size, 1),
        )
        where, wording = () if is_common else (stratum,), self._wording
        message = wording.change_within(verdict.finding, self.tie_change, self.reference, share, where)
        tests = list(map(is_label, (*wording.columns, wording.given), (*labels, *where)))
        symptoms = surest_symptoms(np.array([observed]), np.array([expected]), lambda _: tests)
        cell = Cell(values=labels, observed=observed, expected=round(expected, 2))
        return Explanation(message, {"symptoms": symptoms}, [cell])

    def _untagged(self, row: int) -> tuple[Label, tuple[Label, ...]]:
        """The stratum of one of the pairing's cells, and its values."""
        halves = [(label or "").partition(_SEPARATOR) for label in self._pairing.labels(row)]
        return halves[0][0] or None, tuple(value or None for _, _, value in halves)

    @cached_property
    def _parts_of_cells(self) -> list[Ints]:
        """For each of the pairing's cells, a number for its stratum and then for each of its values."""
        pairing = self._pairing
        parts = [pairing.axes[0].hashes >> _HALF, *(axis.hashes & _LOWER for axis in pairing.axes)]
        positions = [pairing.cells[:, 0], *pairing.cells.T]
        return [
            np.unique(part, return_inverse=True)[1][at] for part, at in zip(parts, positions, strict=True)
        ]

    @cached_property
    def _gaps(self) -> Floats:
        """What each fitted cell has beyond the fit, as a share of the records."""
        assert self._residuals is not None
        return np.copysign(self._parts, self._residuals.linear)

    def _pattern(self) -> Finding:
        self._reroute, tuning = None, self._tuning
        live = 0 if self._residuals is None else int(np.count_nonzero(self._residuals.live))
        every = statistics.with_limits(self._readings, live, self._noise.overall, tuning)
        evidence, cells, effect = self._over_all_strata()
        chance = tuning.rare_errors + math.sqrt(cells) - 1
        common = Statistic(
            evidence, evidence, chance, tuning.all_strata_factor, unit=math.sqrt(self._noise.overall)
        )
        found = {name: every[name] for name in _BY_CELL} | {"all_strata": common}
        return Finding("pattern", effect, found, ("all_strata", self._standard_error))

    def _over_all_strata(self) -> tuple[float, int, float]:
        """The evidence of the residuals summed over the strata, how many sums there are, and the effect."""
        if (residuals := self._residuals) is None:
            return 0, 1, 0
        pairing, (strata, *values) = self._pairing, (part[self._rows] for part in self._parts_of_cells)
        now, slots = pairing.now[self._rows], numbered(values)[1]
        share = (1 / pairing.current.count + 1 / pairing.reference.count) / 2
        totals = added_up(strata, now)[strata]
        independent = totals * math.prod(added_up(at, now)[at] / totals for at in residuals.cells.T)
        # A stratum of n draws looks up to n / (n - 1) times as tied as the fit expects, with nothing changed.
        bias = (share * (now - independent) - self._gaps) / np.maximum(totals / self._burst - 1, 1)
        sums = np.abs(added_up(slots, self._gaps))
        beyond = np.maximum(sums - np.abs(added_up(slots, bias)), 0)
        scores = added_up(slots, residuals.linear * np.sqrt(residuals.weights)) * beyond / (sums + 1e-30)
        weights = added_up(slots, residuals.weights) + 1
        direction = without_marginals((scores / weights)[slots], residuals.cells, residuals.weights)
        # The second term keeps a direction that the marginals have used up from being magnified.
        variance = direction**2 @ residuals.weights + ((scores / weights) ** 2).sum()
        evidence = float(scores**2 @ (1 / weights)) / math.sqrt(variance + 1e-30)
        by_chance = share * self._burst * math.sqrt(2 / math.pi) * float(np.sqrt(weights).sum()) / 2
        effect = max(self._fitted_effect - float(np.abs(bias).sum()), float(beyond.sum()) - by_chance, 0)
        return evidence, len(sums), effect

    def _tie_change(self) -> TieChange:
        """The distances of the larger strata, now and in the reference, both by today's sizes."""
        pairing, strata = self._pairing, self._parts_of_cells[0]
        sizes = added_up(strata, pairing.now)
        is_large = (np.minimum(sizes, added_up(strata, pairing.before)) >= _ENOUGH_DRAWS * self._burst)[
            strata
        ]
        if not is_large.any():
            return TieChange("distance", 0, 0, 0, 1, 0)
        strata, cells = strata[is_large], pairing.cells[is_large]
        now, before = pairing.now[is_large], pairing.before[is_large]
        shares = sizes[np.unique(strata)] / pairing.current.count

        def tables_of(counts: Floats) -> Stack:
            return (
                Cells(strata, np.zeros_like(strata), list(cells.T), counts)[counts > 0]
                .thinned(self._burst)
                .stack()
            )

        distance = float(tables_of(now).distances() @ shares)
        usual = float(tables_of(_with_todays_mix(strata, cells, now, before)).distances() @ shares)
        # Noise raises a distance by at most its floor, which is higher in a stratum that has shrunk.
        floor = float(floors_of(tables_of(now if distance > usual else before)) @ shares)
        moved = math.copysign(max(abs(distance - usual) - floor, 0), distance - usual)
        per_draw = self._burst * (cells.shape[1] - 1) / 4
        error = math.sqrt(per_draw * (1 / pairing.current.count + 1 / pairing.reference.count))
        return TieChange("distance", distance, usual, moved, error, 0)


def _with_todays_mix(strata: Ints, cells: Ints, now: Floats, before: Floats) -> Floats:
    """The reference's counts with the window's marginals, except in strata where a common value has gone."""

    def total(slots: Ints, counts: Floats) -> Floats:
        return added_up(slots, counts)[slots]

    growth = total(strata, now) / total(strata, before)
    stays = np.logical_and.reduce([_GONE * total(at, now) > growth * total(at, before) for at in cells.T])
    stays &= _GONE * total(strata, before * ~stays) < total(strata, before)
    remixed = before * (total(strata, now * stays) == 0)
    stays &= np.logical_and.reduce([total(at, now * stays) > 0 for at in cells.T])
    # The trace of today's counts makes the marginals reachable where the reference has empty cells.
    remixed[stays] = rake(before[stays] + 1e-4 * now[stays], cells[stays], now[stays], rounds=30)
    return remixed
