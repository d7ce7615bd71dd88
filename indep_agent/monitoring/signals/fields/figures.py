"""What the record of a `fields` monitor says of each field, and of its most closely tied pairs."""

import numpy as np

from indep_agent.data.columns import Floats, Mask
from indep_agent.data.runs import Runs
from indep_agent.monitoring.drift.signal import Comparison
from indep_agent.monitoring.record import FieldFigures, PairFigures
from indep_agent.monitoring.signals.fields.categories import BIN, BINS
from indep_agent.monitoring.signals.fields.departure import FieldsDeparture, limits_of
from indep_agent.monitoring.signals.fields.pool import FieldsPool
from indep_agent.sketches.fields import keys as key
from indep_agent.sketches.fields.pair_table import PairTable
from indep_agent.sketches.noise import noise_floors

MAX_PAIRS = 100
_DIGITS = 6
_TYPES = (None, "number", "text", "boolean", "list", "object", "text")


def pair_figures(table: PairTable) -> tuple[PairFigures, ...]:
    """The pairs with the largest excess, largest first. The table has its missing values."""
    if len(table.names) < 2:
        return ()
    is_pooled, table = pooled_fields(table), _in_bins(table)
    counts, total = table.counts.diagonal(), table.total
    starts = table.fields.searchsorted(np.arange(len(table.names)))
    expected = np.outer(counts, counts) / total

    def by_pair(cells: Floats) -> Floats:
        return np.add.reduceat(np.add.reduceat(cells, starts, 1), starts)[one, other] / (2 * total)

    one, other = np.triu_indices(len(table.names), 1)
    distances = np.minimum(by_pair(np.abs(table.counts - expected)), 1)
    if len(one) > MAX_PAIRS:
        # A rough floor is enough to choose which pairs get an exact one.
        rough = by_pair(np.minimum(2 * expected, np.sqrt(2 / np.pi * expected)))
        chosen = np.argsort(rough - distances, kind="stable")[:MAX_PAIRS]
        one, other, distances = one[chosen], other[chosen], distances[chosen]
    values = np.split(counts, starts[1:])
    marginals = [np.concatenate([values[at] for at in side]) for side in (one, other)]
    runs = [Runs.of_lengths(np.diff(starts, append=len(counts))[side]) for side in (one, other)]
    floors = noise_floors(marginals, runs, np.full(len(one), float(total)))
    figures = np.array([distances, floors, np.maximum(distances - floors, 0)]).round(_DIGITS).T.tolist()
    pairs = [
        PairFigures(
            (table.names[a], table.names[b]), distance, floor, excess, bool(is_pooled[a] or is_pooled[b])
        )
        for a, b, (distance, floor, excess) in zip(one.tolist(), other.tolist(), figures, strict=True)
    ]
    return tuple(sorted(pairs, key=lambda pair: -pair.excess))


def pooled_fields(table: PairTable) -> Mask:
    """Whether each field had too many values to keep apart."""
    return table.is_hashed | (table.number_shifts > 0)


def field_figures(table: PairTable, comparison: Comparison[FieldsPool] | None) -> tuple[FieldFigures, ...]:
    """Each field of the window or of its reference, by name."""
    size, shares = len(table.names), table.counts.diagonal() / table.total
    by_kind = np.bincount(table.fields * 8 + table.kinds, shares, 8 * size).reshape(size, 8)
    values = np.bincount(table.fields[table.kinds != key.MISSING], minlength=size).tolist()
    own = {
        name: {
            "type": _TYPES[1 + int(by_kind[at, 1:].argmax())] if by_kind[at, 1:].any() else None,
            "missing": round(float(by_kind[at, key.MISSING]), _DIGITS),
            "values": None if is_pooled else values[at],
            "pooled": is_pooled,
        }
        for at, (name, is_pooled) in enumerate(zip(table.names, pooled_fields(table).tolist(), strict=True))
    }
    if comparison is not None and comparison.verdicts:
        for name, compared in _compared(comparison).items():
            own[name] = own.get(name, {"type": None, "missing": 1.0, "values": 0, "pooled": False}) | compared
    return tuple(FieldFigures(name=name, **own[name]) for name in sorted(own))


def _compared(comparison: Comparison[FieldsPool]) -> dict[str, dict[str, float | None]]:
    departure = comparison.departure
    assert isinstance(departure, FieldsDeparture)
    categories, size = departure.categories, len(departure.categories.names)
    usual, is_missing = categories.usual.diagonal(), categories.kinds == key.MISSING
    # The hardest change to see is one that moves records in or out of the commonest value, or the missing.
    is_tried = is_missing | (usual == np.maximum.reduceat(usual, categories.starts)[categories.fields])
    detectable = np.zeros(size)
    smallest = departure.evidence.smallest_gains(is_tried, limits_of(comparison.verdicts)[0])
    np.maximum.at(detectable, categories.fields[is_tried], smallest)
    missing = np.bincount(categories.fields, usual * is_missing, size).tolist()
    return {
        verdict.finding.subject: {
            "usual_missing": round(min(missing[at], 1), 3),
            "score": round(verdict.score / verdict.score_needed, 3),
            "detectable": round(max(float(detectable[at]), verdict.effect_needed), 3)
            if verdict.effect_needed
            else None,
        }
        for at, verdict in enumerate(comparison.verdicts)
    }


def _in_bins(table: PairTable) -> PairTable:
    """With the ranges of pooled numbers gathered into a few bins of about equal size."""
    is_range = (table.kinds == key.NUMBER) & (table.number_shifts > 0)[table.fields]
    counts = table.counts.diagonal() * is_range
    totals = np.bincount(table.fields, counts, len(table.names))
    middles = np.cumsum(counts) - counts / 2 - (np.cumsum(totals) - totals)[table.fields]
    ranks = (BINS * middles / np.maximum(totals, 1)[table.fields]).clip(0, BINS).astype(np.uint64)
    return table.rekeyed(np.where(is_range, key.make_keys(table.fields, BIN, ranks), table.keys))
