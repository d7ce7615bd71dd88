"""Which of the fields that depart are causes, and which only follow from those."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Floats, Ints, Mask
from indep_agent.monitoring.signals.fields.categories import Categories
from indep_agent.monitoring.signals.fields.evidence import Evidence
from indep_agent.sketches.fields import keys as key

# A move from this share of its limit on helps to tell which field is the cause.
_TELLING = 0.4
# A broken field departs among all records, and given each partner. A partner departs only given that field.
_AMONG_ALL, _GIVEN_A_PARTNER, _AS_THE_GIVEN = 3, 1, 0.5
# A field that goes missing is seldom the innocent one, and one that appears may be its new name.
_GONE_MISSING, _SWAPPED = 2, 2
# A field with this share of the leader's score is named beside it.
_CLOSE = 0.8
# A cause explains a move if its own change of mix would give this share of it.
_EXPLAINED = 1 / 3
# Two fields hold the same values if this share of them overlaps.
_SAME_VALUES = 0.7


class Cause(NamedTuple):
    """A field to suspect, with the others that the evidence fits about as well."""

    field: int
    rivals: list[int]
    # Its cells that are beyond its limit, as rows and categories, and the partners of its ties that are.
    rows: Ints
    categories: Ints
    partners: Ints
    new_name: int | None


def find_causes(
    categories: Categories,
    evidence: Evidence,
    limits: Floats,
    in_breach: Mask,
    firing: Iterable[int],
    at_once: bool = False,
) -> list[Cause]:
    """The causes, the likeliest first. `limits` has a row for the fields' cells, and one for their ties.

    Each cause, and each field that is firing already, accounts for the moves that it explains. What is left
    points to a further cause. `at_once` says that separate faults are likely to show together, as they do
    against a file. Values that are new then explain no move of another field.
    """
    size, fields = len(categories.names), categories.fields
    rows, columns = np.nonzero(evidence.cells > _TELLING * limits[0, fields])
    one, other = np.nonzero(evidence.ties > _TELLING * limits[1, :, None])
    # One list of moves: the cells, and then the ties.
    moved = np.concatenate([fields[columns], one])
    given = np.concatenate([evidence.given_fields[rows], other])
    gains = np.concatenate([evidence.gains[rows, columns], evidence.lost_ties[one, other]])
    is_cell, is_open = np.arange(len(moved)) < len(rows), np.ones(len(moved), bool)
    is_beyond = np.concatenate(
        [
            evidence.cells[rows, columns] > limits[0, fields[columns]],
            evidence.ties[one, other] > limits[1, one],
        ]
    )
    targets = np.concatenate([columns, np.zeros(len(one), np.int64)])
    # Traffic mix does not fill a value that hardly occurred, unless it is the mix of that very value.
    is_new = is_cell & (gains > 0) & (evidence.usual[0, targets] < 0.2 * np.abs(gains))
    is_gone = is_cell & (gains > 0) & (categories.kinds[targets] == key.MISSING)
    weights = (
        np.abs(gains)
        * np.where(is_gone, _GONE_MISSING, 1)
        * np.where(np.isin(moved, list(evidence.swaps)), _SWAPPED, 1)
    )

    def explained_by(field: int, *, is_firing: bool = False) -> Mask:
        predicted = _through_the_mix(categories, field, is_firing, at_once)
        distances = np.append(np.bincount(fields, np.abs(predicted), size) / 2, 0)
        broadly = np.maximum(distances[moved], distances[given]) >= _EXPLAINED * np.abs(gains)
        follows = np.where(is_new | is_gone, predicted[targets] >= _EXPLAINED * gains, broadly)
        return (moved == field) | (moved == _new_name(categories, field)) | (given == field) | follows

    for field in firing:
        is_open &= ~explained_by(field, is_firing=True)
    causes = []
    while (is_left := is_open & is_beyond & in_breach[moved]).any():
        own = weights * is_open
        scores = np.bincount(moved, own * np.where(given < 0, _AMONG_ALL, _GIVEN_A_PARTNER), size)
        is_candidate = np.isin(np.arange(size), moved[is_left])
        scores = scores + _AS_THE_GIVEN * np.bincount(given[given >= 0], own[given >= 0], size)
        order = np.argsort(-(scores * is_candidate).round(9), kind="stable")
        field = int(order[0])
        is_own, is_explained = is_left & (moved == field), explained_by(field)
        is_open &= ~is_explained
        # A field that has gone missing or gained a value at the same time is always named.
        is_blatant = np.isin(np.arange(size), moved[is_left & (is_new | is_gone) & (given < 0)])
        is_close = is_candidate & ((scores >= _CLOSE * scores[field]) | is_blatant)
        is_close &= ~np.isin(np.arange(size), moved[is_open & is_beyond])
        cells, new_name = is_own[: len(rows)], _new_name(categories, field)
        rivals = [at for at in order[1:].tolist() if is_close[at] and at != new_name]
        causes.append(Cause(field, rivals, rows[cells], columns[cells], given[is_own & ~is_cell], new_name))
    return causes


def _through_the_mix(categories: Categories, field: int, is_firing: bool, at_once: bool) -> Floats:
    """How much of the move in each category's share follows from the shares of this field's values."""
    own = categories.fields == field
    now, usual = categories.now.diagonal()[own], categories.usual.diagonal()[own]
    # What goes with a value is known from the side that has more of it.
    partners = np.where((usual >= now / 10)[:, None], categories.usual[own], categories.now[own])
    if is_firing or at_once:
        # Otherwise a field that is missing everywhere would explain whatever came later.
        is_lost = ((categories.kinds[own] == key.MISSING) | at_once) & (usual < now / 10)
        partners[is_lost] = np.outer(now[is_lost], categories.usual.diagonal())
    predicted = (now - usual) / np.maximum(np.where(usual >= now / 10, usual, now), 1e-9) @ partners
    actual = categories.now.diagonal() - categories.usual.diagonal()
    return np.clip(predicted, np.minimum(actual, 0), np.maximum(actual, 0))


def _new_name(categories: Categories, field: int) -> int | None:
    """A field that has gained the values that this one has lost by going missing."""
    fields, is_missing = categories.fields, categories.kinds == key.MISSING
    gains = categories.now.diagonal() - categories.usual.diagonal()
    missing = np.bincount(fields, gains * is_missing, len(categories.names))
    if (lost := missing[field]) <= 0:
        return None
    table = categories.table
    changes = table.counts.diagonal() - categories.usual_table.counts.diagonal()
    for other in np.flatnonzero(np.abs(missing + lost) < lost / 4).tolist():
        pair = [field, other]
        # Numbers are compared by their power of two, and text by its bucket if either field has only those.
        shifts = np.full(len(missing), max(table.number_shifts[pair].max(), key.OCTAVE_SHIFT))
        is_own = np.isin(table.fields, pair) & (table.kinds != key.MISSING)
        keys = key.pooled(table.keys[is_own], shifts, np.full(len(missing), True))
        left = np.abs(
            np.bincount(np.unique(key.in_fields(keys, 0), return_inverse=True)[1], changes[is_own])
        ).sum()
        if left < 2 * lost * (1 - _SAME_VALUES):
            return other
    return None
