"""From the table that a sketch counted, with its columns for `given` and `unit`, to the figures."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from indep_agent.data.columns import Floats
from indep_agent.sketches.adjusted.cells import Cells, added_up
from indep_agent.sketches.adjusted.conditional import conditional_p_value
from indep_agent.sketches.adjusted.units import Spread, spread_of, unit_p_value
from indep_agent.sketches.base import Estimate
from indep_agent.sketches.noise import noise_floors
from indep_agent.sketches.stack import Stack
from indep_agent.sketches.table import Marginal, Table

# The fields of an estimate that `adjust` replaces.
FIGURES = (
    *("distance", "lower", "upper", "noise_floor", "excess", "p_value"),
    "mutual_information",
    "cramers_v",
)

_CURE = "Raise 'memory', or use columns with fewer values."
_ROUGH = f"With 'given' or 'unit' the table has outgrown its memory, so the figures are rough. {_CURE}"
_TOO_WIDE = f"With 'given' or 'unit' every value must fit in memory, so there are no figures. {_CURE}"
_FEW_GROUPS = 10
_LARGE_SHARE = 0.25


@dataclass(frozen=True)
class Adjusted:
    """The figures of some columns within strata, or of records that come in units, or both."""

    estimate: Estimate
    # Those that come on top of the sketch's own.
    warnings: tuple[str, ...] = ()
    # The table of the columns, and then of the strata if there are any. None if there are no figures.
    table: Table | None = None
    # How many records are worth one independent draw.
    burst: float = 1.0
    # Of each stratum, in the order of the table's last marginal.
    distances: Floats = field(default_factory=lambda: np.empty(0))
    floors: Floats = field(default_factory=lambda: np.empty(0))


def adjust(
    counted: Estimate, table: Table | None, *, has_given: bool, has_unit: bool, burst: float = 1
) -> Adjusted:
    """Read a sketch whose last columns are the stratum and then the group of units, if it has each.

        sketch.update([gender, admitted, department])
        adjust(*sketch.view(), has_given=True, has_unit=False).estimate.distance

    `burst` is the least number of records that are taken to be worth one independent draw.
    """
    undefined: dict[str, Any] = dict.fromkeys(FIGURES)
    if counted.count <= 0:
        return Adjusted(replace(counted, **undefined))
    if table is None or not len(table.counts) or table.cells.min() < 0:
        return Adjusted(replace(counted, **undefined), (_TOO_WIDE,))
    columns, none = list(table.cells.T), np.zeros(len(table.counts), np.int64)
    groups = columns.pop() if has_unit else none
    strata = columns.pop() if has_given else none
    cells = Cells(strata, groups, columns, table.counts / table.inclusion)
    # A rare cell that a full sketch has drawn stands for those that it has not, and so acts like a burst.
    # With a unit, that is measured as part of how much the groups differ.
    if not has_unit:
        burst = max(burst, float(cells.counts[table.inclusion < 1].max(initial=1)))

    tables = cells.stack()
    sizes = added_up(strata, cells.counts, len(table.marginals[len(columns)].counts) if has_given else 1)
    distances, floors, p_value = np.zeros(len(sizes)), np.zeros(len(sizes)), 1.0
    # A stratum in which at most one column varies looks the same in every shuffle.
    is_varying = (tables.sizes > 1).sum(axis=0) > 1
    if len(varying := sizes.nonzero()[0][is_varying]):
        distances[varying] = tables.distances()[is_varying]
        floors[varying], p_value, burst = _by_chance(cells[np.isin(strata, varying)], has_unit, burst)

    distance, floor = (min(float(np.average(each, weights=sizes)), 1) for each in (distances, floors))
    margin = 0 if table.exact else floor
    is_one_pair = len(columns) == 2 and len(varying) and not has_given
    estimate = replace(
        counted,
        distance=distance,
        lower=max(distance - margin, 0),
        upper=min(distance + margin, 1),
        noise_floor=floor,
        excess=max(distance - floor, 0),
        p_value=p_value,
        mutual_information=max(
            float(np.average(np.log(tables.counts / tables.expected), weights=tables.counts)), 0
        ),
        cramers_v=float(tables.cramers_v()[0]) if is_one_pair else None,
    )
    warnings = (*([] if table.exact else [_ROUGH]), *(_doubts_about(table.marginals[-1]) if has_unit else ()))
    return Adjusted(estimate, warnings, _without_groups(table, cells, has_given), burst, distances, floors)


def _by_chance(cells: Cells, has_unit: bool, burst: float) -> tuple[Floats, float, float]:
    """The noise floor of each stratum, the p-value, and the burst that they allow for."""
    tables = cells.stack()
    spread = spread_of(cells) if has_unit else Spread(burst=1, misplaced=0)
    floors, burst = floors_of(tables), max(burst, spread.burst)
    if burst > 1:
        floors = np.maximum(floors, floors_of(cells.thinned(burst).stack()))
    # One burst for all cells gives too low a floor where single units decide whole cells.
    if spread.misplaced > (misplaced := float(floors @ tables.totals)) > 0:
        floors = np.minimum(floors * spread.misplaced / misplaced, 1)
    return floors, unit_p_value(cells) if has_unit else conditional_p_value(cells.thinned(burst)), burst


def floors_of(tables: Stack) -> Floats:
    """The noise floor of each table."""
    return noise_floors(tables.marginals, tables.values, tables.totals)


def _without_groups(table: Table, cells: Cells, has_given: bool) -> Table:
    cells = cells.without_groups()
    columns = [*cells.columns, cells.strata] if has_given else cells.columns
    marginals, sure = table.marginals[: len(columns)], np.ones(len(cells.counts))
    return Table(table.count, table.exact, marginals, np.column_stack(columns), cells.counts, sure)


def _doubts_about(groups: Marginal) -> list[str]:
    """A warning if the units are too few, or too unequal, for the distance to mean much."""
    if len(groups.counts) < _FEW_GROUPS:
        return [
            f"There seem to be only {len(groups.counts)} values of 'unit', too few to tell a tie from chance."
        ]
    largest = int(groups.counts.argmax())
    if (share := groups.counts[largest] / groups.counts.sum()) < _LARGE_SHARE:
        return []
    if groups.labels[largest].is_valid:
        return [f"One value of 'unit' has about {share:.0%} of the records, which raises the noise floor."]
    return [
        f"The 'unit' is missing in {share:.0%} of the records. Those count as one unit, which raises the "
        "noise floor. 'missing: drop' or 'where' leaves them out."
    ]
