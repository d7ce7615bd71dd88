"""What a change looks like in the cells: a share that moved, a swap of two labels, a column taken over."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from indep_agent.monitoring.drift.signal import NeededValue
from indep_agent.monitoring.record import Cell, Label
from indep_agent.monitoring.signals.table.marginals import column_changes
from indep_agent.monitoring.signals.table.pairing import Pairing
from indep_agent.monitoring.signals.table.profile import Profile, shortened

_TAKEOVER = 0.4
# A swap is named only if it leaves no more than this share of the difference unexplained.
_LEFT_BY_A_SWAP = 0.2
_NOTICEABLE = 0.1
_NEXT_TO_NOTHING, _MOST_ARRIVALS = 0.1, 4
_ENOUGH_TO_TELL = 10.0


@dataclass(frozen=True)
class ValueShare:
    """One column's value, as a share of the records that have certain values in the other columns."""

    column: int
    value: Label
    # By column. Empty for all records.
    among: dict[int, Label]
    now: float
    before: float


@dataclass(frozen=True)
class Swap:
    """Two labels of one column that have changed places."""

    column: int
    labels: tuple[Label, ...]


class Diagnosis:
    """Reads the cells that an alert lists against both whole tables."""

    def __init__(self, current: Profile, reference: Profile, cells: Sequence[Cell]) -> None:
        self._pairing = pairing = Pairing(current, reference)
        labels = [list(map(shortened, axis.labels)) for axis in pairing.axes]
        places = [dict(zip(listed, range(len(listed)), strict=True)) for listed in labels]
        self._listed = [
            (cell, [place[label] for place, label in zip(places, values, strict=True)])
            for cell in cells
            if (values := list(map(shortened, cell.values)))
            and all(label in place for place, label in zip(places, values, strict=True))
        ]

    def takeover(self) -> ValueShare | None:
        """A value that has taken over much of its column, as a default or a null does."""
        for column, change in enumerate(column_changes(self._pairing.current, self._pairing.reference)):
            if change.share - change.usual_share >= _TAKEOVER:
                return ValueShare(column, change.value, {}, change.share, change.usual_share)
        return None

    def arrival(self, least: float, beside: ValueShare | None) -> ValueShare | None:
        """The largest of a column's values that came or went, if together they have `least` of the records.

        None if the share `beside` tells of such a value already.
        """
        current, reference = self._pairing.current, self._pairing.reference
        told = {**beside.among, beside.column: beside.value} if beside else {}
        found, most = None, least
        for column, axis in enumerate(self._pairing.axes):
            now, before = (each.axes[column].counts_of(axis) / each.count for each in (current, reference))
            moves = np.abs(now - before) * (
                np.minimum(now, before) < _NEXT_TO_NOTHING * np.maximum(now, before)
            )
            # In a column of many rare values, some come and go in every window.
            moves *= moves >= least / _MOST_ARRIVALS
            if column in told and any(axis.labels[at] == told[column] for at in moves.nonzero()[0]):
                return None
            if moves.sum() > most:
                at, most = int(moves.argmax()), moves.sum()
                found = ValueShare(column, axis.labels[at], {}, float(now[at]), float(before[at]))
        return found

    def leading_share(self, column: int | None = None) -> ValueShare | None:
        """The share that shows the change best: values gone missing, or else the first that grew."""
        shares = [share for cell, at in self._listed if (share := self._share(cell, at, column))]
        grown = [share for share in shares if share.now > share.before]
        missing = [share for share in grown if share.value is None and share.now > share.before + _NOTICEABLE]
        return next(iter(missing or grown or shares), None)

    def needed_values(self) -> list[NeededValue]:
        """The leading cell's values whose traffic is as usual, and how few of each can show a recovery."""
        found = []
        current, reference = self._pairing.current, self._pairing.reference
        for column, at in enumerate(self._listed[0][1] if self._listed else ()):
            axis = reference.axes[column]
            if at < len(axis):
                now, usual = (
                    current.axes[column].counts_of(axis)[at],
                    axis.counts[at] * current.count / reference.count,
                )
                if usual >= _ENOUGH_TO_TELL and usual / 2 < now < 2 * usual:
                    found.append(
                        (column, int(axis.hashes[at]), min(round(float(usual)) / 10, _ENOUGH_TO_TELL))
                    )
        return found

    def swap(self) -> Swap | None:
        """Two labels whose exchange makes the reference into the window, marginals and all."""
        found, least = None, _LEFT_BY_A_SWAP
        for column, axis in enumerate(self._pairing.reference.axes):
            named = sorted({at[column] for _, at in self._listed if at[column] < len(axis)})
            for one, other in combinations(named, 2):
                if (left := self._left_by_swapping(column, [one, other])) <= least:
                    found = Swap(column, tuple(sorted((axis.labels[one], axis.labels[other]), key=str)))
                    least = left + 1e-3
        return found

    def _left_by_swapping(self, column: int, pair: list[int]) -> float:
        """The share of the difference in two labels' cells that remains once they are exchanged."""
        current, reference = self._pairing.current, self._pairing.reference
        axes, hashes = list(reference.axes), reference.axes[column].hashes.copy()
        hashes[pair] = hashes[pair[::-1]]
        axes[column] = replace(axes[column], hashes=hashes)
        before = _difference(self._pairing, column, pair)
        after = _difference(Pairing(current, replace(reference, axes=tuple(axes))), column, pair)
        return after / before if before else 1

    def _share(self, cell: Cell, at: list[int], only: int | None) -> ValueShare | None:
        """The cell as a share in the column that shows it best, if that moved the way that the cell did."""
        pairing, shares = self._pairing, []
        matches = pairing.cells == at
        for column in range(len(at)) if only is None else [only]:
            group = np.delete(matches, column, axis=1).all(axis=1)
            own = group & matches[:, column]
            sizes = [counts[group].sum() for counts in (pairing.now, pairing.before)]
            if len(at) == 2:
                # The marginals also count the cells that a reference left out.
                other, value = 1 - column, pairing.axes[1 - column].hashes[at[1 - column]]
                axes = (pairing.current.axes[other], pairing.reference.axes[other])
                sizes = [
                    max(axis.counts[axis.hashes == value].sum(), size)
                    for axis, size in zip(axes, sizes, strict=True)
                ]
            if all(sizes):
                now, before = pairing.now[own].sum() / sizes[0], pairing.before[own].sum() / sizes[1]
                if (now - before) * (cell.observed - cell.expected) > 0:
                    among = {j: value for j, value in enumerate(cell.values) if j != column}
                    shares.append(ValueShare(column, cell.values[column], among, float(now), float(before)))
        # People name the cause first and the effect last, so a later column has a head start.
        return max(
            shares,
            key=lambda share: (share.value is None, abs(share.now - share.before) * (1 + share.column)),
            default=None,
        )


def _difference(pairing: Pairing, column: int, values: list[int]) -> float:
    """The chi-squared statistic of two samples over some values' cells, less what chance gives."""
    current, reference = pairing.current, pairing.reference
    is_listed = (pairing.cells < [len(axis) for axis in reference.axes]).all(axis=1)
    rows = is_listed & np.isin(pairing.cells[:, column], values) & (pairing.now + pairing.before > 0)
    now, totals = pairing.now[rows], (pairing.now + pairing.before)[rows]
    chance = current.count / (current.count + reference.count)
    variances = totals * chance * (1 - chance) * max(current.scale, reference.scale) + 1e-9
    return max(float(((now - chance * totals) ** 2 / variances).sum()) - len(now), 0)
