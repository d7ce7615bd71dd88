"""From a summary to the figures and the table that users see."""

import math
from dataclasses import replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Dictionary, Floats
from indep_agent.sketches import significance
from indep_agent.sketches.base import Estimate
from indep_agent.sketches.grouping import sum_by
from indep_agent.sketches.noise import noise_floor
from indep_agent.sketches.sampled.sampling import sample_cells, sample_values
from indep_agent.sketches.sampled.strata import STANDARD_ERRORS, Strata
from indep_agent.sketches.sampled.summary import Summary, Values
from indep_agent.sketches.table import Marginal, Table

# The most by which a sampled Cramér's V may be in doubt and still be given.
_CRAMERS_V_DOUBT = 0.1


def read_estimate(summary: Summary, count: int, name: str, state_bytes: int) -> Estimate:
    """The distance and its companion figures, exact or estimated."""
    blank = Estimate(
        count=count,
        estimator=name,
        metric="tv",
        distance=None,
        lower=None,
        upper=None,
        exact=summary.exact,
        state_bytes=state_bytes,
        warnings=_unmatched_deletions(summary, count),
    )
    if count <= 0:
        return blank
    return _exact(_positive_part(summary), blank) if summary.exact else _sampled(summary, blank)


def read_table(summary: Summary, count: int) -> Table:
    """The cells and values that a summary holds, each with its chance of being there."""
    if summary.exact:
        summary = _positive_part(summary)
        marginals = [_marginal(values, np.ones(len(values))) for values in summary.values]
        counts = summary.counts.astype(np.float64)
        cells = np.column_stack(summary.cells).astype(np.int64, copy=False)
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
    if labels.null_count:
        missing = Dictionary(pa.nulls(1, pa.string())).hashes[0]
        lost = labels.is_null().to_numpy(zero_copy_only=False) & (values.hashes != missing)
        if lost.any():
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
    if summary.counts.min(initial=1) > 0:
        return summary
    kept = summary.select(
        np.flatnonzero(summary.counts > 0), [np.zeros(size, bool) for size in summary.sizes]
    )
    values = tuple(
        replace(column, counts=sum_by(positions, kept.counts, len(column)))
        for column, positions in zip(kept.values, kept.cells, strict=True)
    )
    return replace(kept, values=values)


def _at_most_one_varies(blank: Estimate) -> Estimate:
    """Such columns are independent, and every shuffle of them gives the same table."""
    return replace(
        blank,
        distance=0.0,
        lower=0.0,
        upper=0.0,
        noise_floor=0.0,
        excess=0.0,
        p_value=1.0,
        mutual_information=0.0,
    )


def _exact(summary: Summary, blank: Estimate) -> Estimate:
    sizes = summary.sizes
    if sum(size > 1 for size in sizes) < 2:
        return _at_most_one_varies(blank)
    counts = summary.counts.astype(np.float64)
    total = float(counts.sum())
    marginals = [values.counts.astype(np.float64) for values in summary.values]
    # Multiplying first keeps whole numbers whole, so that a table that is independent scores exactly 0.
    expected = reduce(np.multiply, map(np.take, marginals, summary.cells)) / total ** (len(sizes) - 1)
    distance = min(float(np.maximum(counts - expected, 0).sum()) / total, 1.0)
    floor = noise_floor(marginals)
    cramers_v = None
    if len(sizes) == 2:
        chi_squared = significance.chi_squared(counts, expected, math.prod(sizes))
        cramers_v = min(math.sqrt(chi_squared / total / (min(sizes) - 1)), 1.0)
    return replace(
        blank,
        distance=distance,
        lower=distance,
        upper=distance,
        noise_floor=floor,
        excess=max(distance - floor, 0.0),
        p_value=significance.p_value(marginals, summary.cells, counts, expected),
        mutual_information=max(float(np.sum(counts * np.log(counts / expected))) / total, 0.0),
        cramers_v=cramers_v,
    )


def _sampled(summary: Summary, blank: Estimate) -> Estimate:
    if sum(len(values) > 1 or values.threshold > 0 for values in summary.values) < 2:
        return _at_most_one_varies(blank)
    total = float(blank.count)
    cells, columns = sample_cells(summary), sample_values(summary)
    if not all(len(drawn.counts) for drawn in (cells, *columns)):
        warning = "The sample holds too few of the records to estimate from. Raise 'memory'."
        return replace(blank, warnings=(*blank.warnings, warning))
    strata = Strata(summary, total, cells, columns)
    overlap, margin = strata.mean(lambda ratios: np.minimum(ratios, 1))
    distance = min(max(1 - overlap, 0.0), 1.0)
    multiplicities = [drawn.multiplicities(total) for drawn in columns]
    floor = noise_floor([drawn.counts for drawn in columns], multiplicities)
    # Shuffles spread the distance by less than 1 / sqrt(m). The sketch's own error comes on top.
    spread = math.sqrt((margin / STANDARD_ERRORS) ** 2 + 1 / total)
    return replace(
        blank,
        distance=distance,
        lower=max(distance - margin, 0.0),
        upper=min(distance + margin, 1.0),
        noise_floor=floor,
        excess=max(distance - floor, 0.0),
        p_value=math.erfc((distance - floor) / spread / math.sqrt(2)) / 2,
        mutual_information=max(sum(drawn.entropy(total) for drawn in columns) - cells.entropy(total), 0.0),
        cramers_v=_sampled_cramers_v(strata, [float(members.sum()) for members in multiplicities]),
    )


def _sampled_cramers_v(strata: Strata, distinct: list[float]) -> float | None:
    if len(distinct) != 2 or min(distinct) <= 1:
        return None
    lift = strata.mean(np.reciprocal)
    low, value, high = (
        math.sqrt(min(max(lift.value + side * lift.margin - 1, 0) / (min(distinct) - 1), 1))
        for side in (-1, 0, 1)
    )
    return value if high - low <= 2 * _CRAMERS_V_DOUBT else None
