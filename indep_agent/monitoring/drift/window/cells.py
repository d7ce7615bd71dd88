"""The combinations of values behind a distance: the top cells and the heatmap."""

import math
import re

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.monitoring.drift.window.profile import Profile, cell_keys
from indep_agent.monitoring.record import Cell, Heatmap, Label

CELLS_EACH_WAY = 5
HEATMAP_SIDE = 12

# A sampled sketch may lack a cell of up to `scale` records, so its absence shows only well above that.
_ABSENT_BEYOND_DOUBT = 3
_LEADING_NUMBER = re.compile(r"[\[(<>=≤≥ ]*(-?(?:inf|\d+(?:\.\d+)?(?:e[+-]?\d+)?))(?:$|,)")


def top_cells(profile: Profile, counts: Floats) -> tuple[Cell, ...]:
    """The cells furthest above and below independence, furthest first. `counts` has one for each cell."""
    absent = _likeliest_absent(profile, counts)
    cells = np.vstack([profile.cells, absent])
    observed = np.concatenate([counts, np.zeros(len(absent))])
    expected = profile.expected(cells)
    surplus: Floats = (observed - expected).round(6)
    chosen = [*_largest_positive(surplus), *_largest_positive(-surplus)]
    return tuple(
        Cell(values=profile.labels(cells[at]), observed=float(observed[at]), expected=_rounded(expected[at]))
        for at in sorted(chosen, key=lambda at: -abs(surplus[at]))
    )


def _largest_positive(amounts: Floats) -> Ints:
    bar = np.partition(amounts, -CELLS_EACH_WAY)[-CELLS_EACH_WAY] if len(amounts) > CELLS_EACH_WAY else 0
    candidates = np.flatnonzero((amounts > 0) & (amounts >= bar))
    return candidates[np.argsort(-amounts[candidates], kind="stable")[:CELLS_EACH_WAY]]


def _rounded(count: float) -> float:
    return round(float(count), 2) if count >= 1 else float(f"{count:.3g}")


def _likeliest_absent(profile: Profile, counts: Floats) -> Ints:
    """Widen a search from the likeliest combinations until no other could be among the most lacking."""
    if len(profile.cells) == math.prod(map(len, profile.axes)):
        return profile.cells[:0]
    shortfalls = np.sort(profile.expected(profile.cells) - counts)[::-1][:CELLS_EACH_WAY]
    worth_listing = max(shortfalls[-1], 0) if len(shortfalls) == CELLS_EACH_WAY else 0
    if profile.scale > 1:
        worth_listing = max(worth_listing, _ABSENT_BEYOND_DOUBT * profile.scale)
    width = 128
    while True:
        cells = _likeliest(profile, width)
        cells = cells[profile.expected(cells) > worth_listing]
        absent = cells[profile.find(cells) < 0]
        if len(cells) < width or len(absent) >= CELLS_EACH_WAY:
            return absent[:CELLS_EACH_WAY]
        width *= 4


def _likeliest(profile: Profile, width: int) -> Ints:
    """The `width` combinations with the largest product of marginals, largest first."""
    cells, shares = np.zeros((1, 0), np.int64), np.ones(1)
    for axis in profile.axes:
        # The i-th prefix with the j-th value is outranked by i * j others, so most pairs need no look.
        lengths = np.minimum(width // np.arange(1, len(cells) + 1), len(axis))
        prefixes = np.repeat(np.arange(len(cells)), lengths)
        values = np.arange(len(prefixes)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        products = shares[prefixes] * axis.counts[values] / profile.count
        best = np.argsort(-products, kind="stable")[:width]
        cells, shares = np.column_stack([cells[prefixes[best]], values[best]]), products[best]
    return cells


def heatmap(profile: Profile, reference: Profile | None) -> Heatmap | None:
    """The counts of the commonest values, beside the reference's. None for a table with no cells."""
    if not len(profile.cells):
        return None
    row_labels = profile.axes[0].labels[:HEATMAP_SIDE].to_pylist()
    rows = np.array(_reading_order([(label,) for label in row_labels]))
    others = _commonest_of_other_columns(profile)
    column_labels = [profile.labels(np.append(0, other))[1:] for other in others]
    columns = _reading_order(column_labels)
    cells = np.column_stack([rows.repeat(len(columns)), np.tile(others[columns], (len(rows), 1))])

    def grid(counts: Floats) -> list[list[float]]:
        return np.round(counts, 3).reshape(len(rows), len(columns)).tolist()

    reference_observed = reference_expected = None
    if reference is not None:
        there = reference.translate(cells, profile)
        reference_observed = grid(reference.observed(there))
        reference_expected = grid(reference.expected(there))
    return Heatmap(
        rows=tuple(row_labels[at] for at in rows),
        columns=tuple(column_labels[at] for at in columns),
        observed=grid(profile.observed(cells)),
        expected=grid(profile.expected(cells)),
        reference_observed=reference_observed,
        reference_expected=reference_expected,
    )


def _commonest_of_other_columns(profile: Profile) -> Ints:
    if len(profile.axes) == 2:
        return np.arange(min(len(profile.axes[1]), HEATMAP_SIDE))[:, None]
    others = profile.cells[:, 1:]
    _, first, groups = np.unique(cell_keys(others), return_index=True, return_inverse=True)
    return others[first[np.argsort(-np.bincount(groups, profile.counts), kind="stable")[:HEATMAP_SIDE]]]


def _reading_order(labels: list[tuple[Label, ...]]) -> list[int]:
    """Numbers and bins ascending, then text, then missing: the same from one window to the next."""

    def key(label: Label) -> tuple[float, bool, bool, str]:
        number = _LEADING_NUMBER.match(label or "")
        text = label or ""
        return float(number[1]) if number else math.inf, label is None, not text.startswith("<"), text

    return sorted(range(len(labels)), key=lambda at: [key(label) for label in labels[at]])
