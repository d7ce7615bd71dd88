"""From a summary to the figures and the table that users see."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import MISSING_HASH, Floats
from indep_agent.sketches.base import Estimate
from indep_agent.sketches.grouping import sum_by
from indep_agent.sketches.noise import noise_floor, noise_floors
from indep_agent.sketches.sampled.sampling import sample_cells, sample_values
from indep_agent.sketches.sampled.strata import STANDARD_ERRORS, Strata
from indep_agent.sketches.sampled.summary import Summary, Values
from indep_agent.sketches.significance import p_values
from indep_agent.sketches.stack import Counts, Stack
from indep_agent.sketches.table import Marginal, Table

# The most by which a sampled Cramér's V may be in doubt and still be given.
_CRAMERS_V_DOUBT = 0.1
_TOO_FEW = "The sample holds too few of the records to estimate from. Raise 'memory'."

# Some of an estimate's fields.
Figures = dict[str, Any]

_UNDEFINED: Figures = dict.fromkeys(("distance", "lower", "upper"))
# Such columns are independent, and every shuffle of them gives the same table.
_AT_MOST_ONE_VARIES: Figures = {
    **dict.fromkeys(("distance", "lower", "upper", "noise_floor", "excess", "mutual_information"), 0.0),
    "p_value": 1.0,
}


class Held(NamedTuple):
    """What a sketch holds, and what its estimate says of the sketch itself."""

    summary: Summary
    weight: int
    name: str
    state_bytes: int


def read_estimates(sketches: Sequence[Held]) -> list[Estimate]:
    """The distance and its companion figures, exact or estimated, of sketches of as many columns each."""
    figures: list[Figures] = []
    exact: dict[int, Counts] = {}
    for at, (summary, count, _, _) in enumerate(sketches):
        whole = _positive_part(summary) if summary.exact else summary
        figures.append({"warnings": () if summary.is_positive else _unmatched_deletions(summary, count)})
        if count <= 0:
            figures[at] |= _UNDEFINED
        elif sum(len(values) > 1 or values.threshold > 0 for values in whole.values) < 2:
            figures[at] |= _AT_MOST_ONE_VARIES
        elif summary.exact:
            exact[at] = [values.counts for values in whole.values], whole.cells, whole.counts
        elif sampled := _sampled(summary, count):
            figures[at] |= sampled
        else:
            figures[at] = {**_UNDEFINED, "warnings": (*figures[at]["warnings"], _TOO_FEW)}
    for at, found in zip(exact, _exact(Stack.of(list(exact.values()))) if exact else (), strict=True):
        figures[at] |= found
    return [
        Estimate(count=count, estimator=name, metric="tv", exact=summary.exact, state_bytes=size, **found)
        for (summary, count, name, size), found in zip(sketches, figures, strict=True)
    ]


def read_table(summary: Summary, count: int) -> Table:
    """The cells and values that a summary holds, each with its chance of being there."""
    if summary.exact:
        summary = _positive_part(summary)
        marginals = [_marginal(values, np.ones(len(values))) for values in summary.values]
        counts = summary.counts.astype(np.float64)
        cells = np.array(summary.cells, np.int64).T
        return Table(int(summary.counts.sum()), True, tuple(marginals), cells, counts, np.ones(len(counts)))
    drawn = sample_cells(summary)
    marginals, columns = [], []
    for values, positions, held in zip(summary.values, summary.cells, sample_values(summary), strict=True):
        marginals.append(_marginal(values.take(held.positions), held.chances))
        renumbered = np.full(len(values), -1)
        renumbered[held.positions] = np.arange(len(held.positions))
        columns.append(renumbered[positions[drawn.positions]])
    return Table(
        max(count, 0), False, tuple(marginals), np.column_stack(columns), drawn.counts, drawn.chances
    )


def _marginal(values: Values, inclusion: Floats) -> Marginal:
    labels = values.labels
    if not values.has_all_labels:
        lost = labels.is_null().to_numpy(zero_copy_only=False) & (values.hashes != MISSING_HASH)
        digits = np.frombuffer(values.hashes[lost].astype(">u8").tobytes().hex().encode(), "S16")
        labels = pc.replace_with_mask(labels, lost, pa.array(np.strings.add(b"#", digits), pa.string()))
    return Marginal(values.hashes, labels, values.counts.astype(np.float64), inclusion)


def _unmatched_deletions(summary: Summary, count: int) -> tuple[str, ...]:
    most = summary.counts + summary.debts
    deficit = max(-int(most[most < 0].sum()), -count)
    if deficit <= 0:
        return ()
    return (
        f"Deletions without a matching insert: {'' if summary.exact else 'at least '}{deficit:,}. "
        "Combinations with a negative count are left out of the figures. "
        "Start from a snapshot, or from the beginning of the stream.",
    )


def _positive_part(summary: Summary) -> Summary:
    if summary.is_positive:
        return summary
    kept = summary.select(
        np.flatnonzero(summary.counts > 0), [np.zeros(size, bool) for size in summary.sizes]
    )
    values = tuple(
        replace(column, counts=sum_by(positions, kept.counts, len(column)))
        for column, positions in zip(kept.values, kept.cells, strict=True)
    )
    return replace(kept, values=values)


def _exact(tables: Stack) -> list[Figures]:
    counts, expected, runs, totals = tables.counts, tables.expected, tables.runs, tables.totals
    distances = tables.distances()
    floors = noise_floors(tables.marginals, tables.values, totals)
    columns = {
        "distance": distances,
        "lower": distances,
        "upper": distances,
        "noise_floor": floors,
        "excess": np.maximum(distances - floors, 0),
        "p_value": p_values(tables),
        "mutual_information": np.maximum(runs.sum(counts * np.log(counts / expected)) / totals, 0),
    }
    if len(tables.sizes) == 2:
        columns["cramers_v"] = tables.cramers_v()
    return [dict(zip(columns, row, strict=True)) for row in np.array(list(columns.values())).T.tolist()]


def _sampled(summary: Summary, count: int) -> Figures | None:
    """None if the sample is empty."""
    total = float(count)
    cells, columns = sample_cells(summary), sample_values(summary)
    if not all(len(drawn.counts) for drawn in (cells, *columns)):
        return None
    strata = Strata(summary, total, cells, columns)
    overlap, margin = strata.mean(lambda ratios: np.minimum(ratios, 1))
    distance = min(max(1 - overlap, 0.0), 1.0)
    multiplicities = [drawn.multiplicities(total) for drawn in columns]
    floor = noise_floor([drawn.counts for drawn in columns], multiplicities)
    # Shuffles spread the distance by less than 1 / sqrt(m). The sketch's own error comes on top.
    spread = math.sqrt((margin / STANDARD_ERRORS) ** 2 + 1 / total)
    return {
        "distance": distance,
        "lower": max(distance - margin, 0.0),
        "upper": min(distance + margin, 1.0),
        "noise_floor": floor,
        "excess": max(distance - floor, 0.0),
        "p_value": math.erfc((distance - floor) / spread / math.sqrt(2)) / 2,
        "mutual_information": max(sum(drawn.entropy(total) for drawn in columns) - cells.entropy(total), 0.0),
        "cramers_v": _sampled_cramers_v(strata, [float(members.sum()) for members in multiplicities]),
    }


def _sampled_cramers_v(strata: Strata, distinct: list[float]) -> float | None:
    if len(distinct) != 2 or min(distinct) <= 1:
        return None
    lift = strata.mean(np.reciprocal)
    low, value, high = (
        math.sqrt(min(max(lift.value + side * lift.margin - 1, 0) / (min(distinct) - 1), 1))
        for side in (-1, 0, 1)
    )
    return value if high - low <= 2 * _CRAMERS_V_DOUBT else None
