"""The combinations of values behind a distance: the top cells and the heatmap."""

import math
import re

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.monitoring.record import Cell, Heatmap, Label
from indep_agent.monitoring.signals.table.profile import Profile, cell_keys

CELLS_EACH_WAY = 5
HEATMAP_SIDE = 12
# The most cells that an alert lists. One that changed by less than this share of the first explains nothing.
CHANGED_CELLS, WORTH_LISTING = 6, 0.2

# A sampled sketch may lack a cell of up to `scale` records, so its absence shows only well above that.
_ABSENT_BEYOND_DOUBT = 3
_WORTH_NARROWING = 64
_LEADING_NUMBER = re.compile(r"[\[(<>=≤≥ ]*(-?(?:inf|\d+(?:\.\d+)?(?:e[+-]?\d+)?))(?:$|,)")


def top_cells(profile: Profile, counts: Floats) -> tuple[Cell, ...]:
    """The cells furthest above and below independence, furthest first. `counts` has one for each cell."""
    cells, expected = profile.cells, profile.expected(profile.cells.T)
    if len(absent := _likeliest_absent(profile, expected - counts)):
        cells, counts = np.concatenate((cells, absent)), np.concatenate((counts, np.zeros(len(absent))))
        expected = np.concatenate((expected, profile.expected(absent.T)))
    surplus: Floats = (counts - expected).round(6)
    chosen = np.concatenate((_largest_above(surplus, 0), _largest_above(-surplus, 0)))
    chosen = chosen[(-np.abs(surplus[chosen])).argsort(kind="stable")]
    listed = zip(cells[chosen].tolist(), counts[chosen].tolist(), expected[chosen].tolist(), strict=True)
    return tuple(
        Cell(values=profile.labels(cell), observed=observed, expected=_rounded(share))
        for cell, observed, share in listed
    )


def _largest_above(amounts: Floats, least: float) -> Ints:
    """The places of the few largest amounts above `least`, largest first."""
    candidates = (amounts > least).nonzero()[0]
    amounts = amounts[candidates]
    if len(candidates) > _WORTH_NARROWING:
        is_near = amounts >= np.partition(amounts, -CELLS_EACH_WAY)[-CELLS_EACH_WAY]
        candidates, amounts = candidates[is_near], amounts[is_near]
    return candidates[(-amounts).argsort(kind="stable")[:CELLS_EACH_WAY]]


def _rounded(count: float) -> float:
    return round(float(count), 2) if count >= 1 else float(f"{count:.3g}")


def _likeliest_absent(profile: Profile, shortfalls: Floats) -> Ints:
    """The empty cells that could be among the most lacking, given what the others lack."""
    sizes = list(map(len, profile.axes))
    if len(profile.cells) == math.prod(sizes):
        return profile.cells[:0]
    lacking = _largest_above(shortfalls, 0)
    worth_listing = shortfalls[lacking[-1]] if len(lacking) == CELLS_EACH_WAY else 0
    if profile.scale > 1:
        worth_listing = max(worth_listing, _ABSENT_BEYOND_DOUBT * profile.scale)
    if profile.grid is not None:
        shares = profile.axes[0].counts / profile.count
        for axis in profile.axes[1:]:
            shares = shares[..., None] * axis.counts / profile.count
        shares *= profile.grid[(slice(-1),) * len(sizes)] < 0
        likeliest = _largest_above(shares.ravel(), worth_listing / profile.count)
        return np.array(np.unravel_index(likeliest, sizes)).T
    # Widen a search from the likeliest combinations until no other could be listed.
    width = 128
    while True:
        cells = _likeliest(profile, width)
        cells = cells[profile.expected(cells.T) > worth_listing]
        absent = cells[profile.find(cells.T) < 0]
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
    rows, row_labels = _in_reading_order([(label,) for label in profile.axes[0].labels[:HEATMAP_SIDE]])
    others = _commonest_of_other_columns(profile)
    sides = (
        [axis.labels[at] for at in places]
        for axis, places in zip(profile.axes[1:], others.tolist(), strict=True)
    )
    columns, column_labels = _in_reading_order(list(zip(*sides, strict=True)))
    cells = [rows[:, None], *others.take(columns, axis=1)]
    grids = [profile.observed(cells), profile.expected(cells)]
    if reference is not None:
        there = reference.translate(cells, profile)
        grids += [reference.observed(there), reference.expected(there)]
    observed, expected, *of_reference = np.array(grids).round(3).tolist()
    return Heatmap(
        rows=tuple(label for (label,) in row_labels),
        columns=column_labels,
        observed=observed,
        expected=expected,
        reference_observed=of_reference[0] if of_reference else None,
        reference_expected=of_reference[1] if of_reference else None,
    )


def _commonest_of_other_columns(profile: Profile) -> Ints:
    """A row for each column but the first."""
    if len(profile.axes) == 2:
        return np.arange(min(len(profile.axes[1]), HEATMAP_SIDE))[None]
    others = profile.cells.T[1:]
    _, first, groups = np.unique(cell_keys(others), return_index=True, return_inverse=True)
    return others[:, first[np.argsort(-np.bincount(groups, profile.counts), kind="stable")[:HEATMAP_SIDE]]]


def _in_reading_order(labels: list[tuple[Label, ...]]) -> tuple[Ints, tuple[tuple[Label, ...], ...]]:
    """Numbers and bins ascending, then text, then missing: the same from one window to the next."""
    keys = [tuple(map(_reading_key, each)) for each in labels]
    order = sorted(range(len(labels)), key=keys.__getitem__)
    return np.array(order), tuple(map(labels.__getitem__, order))


def _reading_key(label: Label) -> tuple[float, bool, bool, str]:
    text = label or ""
    number = _LEADING_NUMBER.match(text)
    return float(number[1]) if number else math.inf, label is None, text[:1] != "<", text
