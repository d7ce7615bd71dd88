"""How far each cell and each tie of a window is from its habit."""

import math
from itertools import combinations

import numpy as np

from indep_agent.data.columns import Floats, Hashes, Mask
from indep_agent.data.splitmix import mix
from indep_agent.monitoring.drift.per_cell import CellNoise, PerCell
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.signals.fields.categories import BIN, BINS, Categories
from indep_agent.sketches.fields import keys as key

# A cell is learned from only if it has, or should have, this many records, and lacks as many.
_LIVE = 3
# The mean of a group of cells counts for as much as its pair's once it has been seen in this many windows.
_SHRINKAGE = 2
_SWAP_CANDIDATES = 4
# With fewer fields, most of the pairs hold any one of them.
_FIELDS_TO_TELL_A_BURST = 4
# Added to the square of the highest evidence, so that its sum is never among the small ones that are dropped.
_LIFT = 100
# What a key of learned noise stands for: a given category with a whole field, a whole field with a category,
# the tie of two fields, or the highest evidence of the whole window.
_BY_GIVEN, _BY_CATEGORY, _TIE, _HIGHEST = map(np.uint64, range(1, 5))


class Evidence:
    """The evidence in each cell and tie, in standard errors.

    A *cell* is the share of one category among the records that have another. Row 0 is for all records, and
    the others are for the `givens`. Traffic mix drops out of such shares. They are compared on the arcsine
    scale, where chance does not depend on the share, and chance is widened by what calm windows have shown.

    Real data shifts in part, and faults are total. So a share that comes from nothing, falls to nothing or
    rises to all counts for more, as do two values that have changed places. A small move counts for less.
    """

    def __init__(
        self,
        categories: Categories,
        records: tuple[float, float],
        growth: float,
        noise: CellNoise,
        least: float,
        tuning: Tuning,
        luck: float = 0,
    ) -> None:
        """`records` has the independent draws of the window and of the pool.

        `least` is the minimum effect. `luck` standard errors are taken off each cell of the pool's ties.
        """
        self._categories, self._noise, self._tuning, self._luck = categories, noise, tuning, luck
        self._records, self._growth, self._least = records, growth, least
        c, shares, usual_shares = categories, categories.now.diagonal(), categories.usual.diagonal()
        self.givens = np.flatnonzero((shares >= least / 2) & (usual_shares * records[1] >= _LIVE))
        # The field of each row, with -1 for all records.
        self.given_fields = np.append(-1, c.fields[self.givens])
        self.given_shares = np.append(1, shares[self.givens])[:, None]
        usual_given = np.append(1, usual_shares[self.givens])[:, None]
        self.now = np.minimum(np.vstack([shares, c.now[self.givens]]) / self.given_shares, 1)
        self.usual = np.minimum(np.vstack([usual_shares, c.usual[self.givens]]) / usual_given, 1)
        self._sizes = self.given_shares * records[0], usual_given * records[1]
        self._is_cell = self.given_fields[:, None] != c.fields
        self._is_live = (np.maximum(self.now, self.usual) * self._sizes[0] >= _LIVE) & self._is_cell
        self._is_live &= (1 - np.minimum(self.now, self.usual)) * self._sizes[0] >= _LIVE
        self._chance = 1 / (self._sizes[0] + 0.5) + 1 / (self._sizes[1] + 0.5)
        angles = _angle(self.now, self._sizes[0]), _angle(self.usual, self._sizes[1])
        self._angles = np.abs(angles[0] - angles[1]) * self._is_cell
        self._dispersions = self._learned_dispersions()
        self._errors = np.sqrt(self._chance * self._widened(self._dispersions))
        self._common_scale = self._scale_of_all_pairs()
        self._errors *= self._common_scale
        # The share of all records by which each cell is above what is usual.
        self.gains = (self.now - self.usual) * self.given_shares * self._is_cell
        self._is_inner = (c.kinds == BIN) & np.isin(key.payloads_of(c.keys), range(1, BINS + 1))
        self.is_total = self._is_total(self.now, self.usual, self._is_inner)
        self.swaps = self._find_swaps(*angles)
        # A given value that has surged holds other records than usual, so it counts at its usual size.
        sizes = np.abs(self.gains) * np.minimum(usual_given / self.given_shares, 1)
        for both in map(list, self.swaps.values()):
            # A swap takes from one cell what it gives to the other, so their sizes and evidence add up.
            self.is_total[:, both], sizes[:, both] = True, sizes[:, both].sum(axis=1, keepdims=True)
        weights = (
            np.where(c.is_rare_text, tuning.rare_text_weight, 1)
            * np.where(np.append(False, self._is_inner[self.givens]), tuning.bin_weight, 1)[:, None]
        )
        self.cells = weights * self._weighed(self._angles, self._errors, self.is_total, self._is_inner, sizes)
        for both in map(list, self.swaps.values()):
            self.cells[:, both] = np.hypot(*self.cells[:, both].T)[:, None]
        self._hold_to_chance()
        self.usual_ties, self.lost_ties, self.ties = self._measure_ties()
        self.highest = max(self.cells.max(initial=0), self.ties.max(initial=0))
        squares, windows = self._learned(np.array([_HIGHEST]))
        self.windows_seen = float(windows[0])
        # Whether the cells' noise is known well enough for their evidence to say what is usual.
        self.is_sure = self.windows_seen > tuning.unsure_windows - 0.5
        # The root mean square of the highest evidence in calm windows.
        self.usual_highest = math.sqrt(
            max(squares[0] - _LIFT * windows[0], 0) / max(windows[0] - tuning.unsure_windows, 1)
        )

    def keep_only_gross(self) -> None:
        """Drop the evidence that needs the noise to be known: all but a field's absence, and vast changes."""
        is_vast = np.abs(self.gains[0]) >= self._tuning.vast_share
        is_missing = (self._categories.kinds == key.MISSING) & (self.gains[0] > 0)
        # The pairings of a single window may be those of a few large groups of records.
        large = self._tuning.vast_share / 2 if self.windows_seen >= 1 else np.inf
        is_large = self.is_total & (np.abs(self.gains) >= large)
        self.cells = self.cells * (is_large | (self.is_total[0] & (is_vast | is_missing)))
        self.ties = self.ties * (self.lost_ties >= np.maximum(0.75 * self.usual_ties, large))

    def smallest_gains(self, categories: Mask, limits: Floats) -> Floats:
        """The least share of all records that each of some categories must gain to pass its limit."""
        gains = np.geomspace(self._least, 1, 40)[:, None]
        usual, (size, usual_size) = self.usual[0, categories], self._records
        # A category that has most of the records is likelier to lose some.
        now = np.clip(np.where(usual > 0.5, usual - gains, usual + gains), 0, 1)
        angles = np.abs(_angle(now, size) - _angle(usual, usual_size))
        is_inner = self._is_inner[categories]
        evidence = self._weighed(
            angles, self._errors[0, categories], self._is_total(now, usual, is_inner), is_inner, gains
        )
        evidence = np.minimum(evidence, self._ceiling(now, usual, size, usual_size))
        return np.where(evidence > limits[self._categories.fields[categories]], gains, 1).min(axis=0)

    def squared_errors(self, most: float) -> PerCell:
        """What the window says of the noise of each group of cells, of each tie, and of the whole."""
        is_live, starts = self._is_live, self._categories.starts
        squares = np.minimum(self._angles**2 / self._chance, most * self._dispersions) * is_live
        keys, means, importance = [], [], []
        for own, axis, bounds, shares in (
            (self._by_given, 1, starts, self._sizes[1] / self._records[1]),
            (self._by_category, 0, self._given_starts, self.usual[:1]),
        ):
            cells = np.add.reduceat(is_live, bounds, axis, float)
            keys.append(own[cells > 0])
            means.append(np.add.reduceat(squares, bounds, axis)[cells > 0] / cells[cells > 0])
            # The groups of all records are each a single cell, and cannot do without their own noise.
            importance.append((shares + (np.arange(len(own)) == 0)[:, None] + np.zeros(own.shape))[cells > 0])
        is_tied = np.triu(self.usual_ties >= self._least / 2, 1)
        keys += [self._tie_keys[is_tied], np.array([_HIGHEST])]
        highest = min(self.highest, max(2 * self.usual_highest, self._tuning.field_errors)) * self.is_sure
        means += [
            np.minimum(self._tie_squares, most * self._tie_dispersions)[is_tied],
            np.array([highest**2 + _LIFT]),
        ]
        importance += [0.5 + self.usual_ties[is_tied], [np.inf]]
        # Choosing by size keeps the same groups from window to window, and leaves room for those that fade.
        kept = np.argsort(-np.concatenate(importance), kind="stable")[: self._tuning.noise_groups * 3 // 4]
        unique, firsts = np.unique(np.concatenate(keys)[kept], return_index=True)
        # Never quite 0, so that the group is known to have been seen.
        return PerCell.of(unique, np.concatenate(means)[kept[firsts]] + 0.03, self._tuning.noise_groups)

    def _is_total(self, now: Floats, usual: Floats, is_inner: Mask) -> Mask:
        """A bin between the tails can empty as numbers slide, so it counts only if it takes all."""
        nothing = self._tuning.nothing_share
        comes_or_goes = (now < nothing * usual) | (usual < nothing * now)
        return (comes_or_goes & ~is_inner) | (1 - now < nothing * (1 - usual))

    def _weighed(
        self, angles: Floats, errors: Floats, is_total: Mask, is_inner: Mask, gains: Floats
    ) -> Floats:
        """Standard errors, which count for more if the move is total, and for less if it is small."""
        tuning = self._tuning
        partial = np.minimum(angles / tuning.far_angle, 1) * np.where(is_inner, tuning.bin_weight, 1)
        return angles / errors * np.where(is_total, tuning.total_weight, partial) * self._by_size(gains)

    def _hold_to_chance(self) -> None:
        """The arcsine overstates a move of a few records, which among many cells happens all the time."""
        rows, columns = np.nonzero(self.cells > self._tuning.field_errors / 4)
        sizes = (each[rows, 0] for each in self._sizes)
        ceilings = self._ceiling(self.now[rows, columns], self.usual[rows, columns], *sizes)
        self.cells[rows, columns] = np.minimum(self.cells[rows, columns], ceilings)

    def _ceiling(
        self, now: Floats, usual: Floats, size: Floats | float, usual_size: Floats | float
    ) -> Floats:
        """The evidence that is at the lowest limit when the likelihood ratio is just beyond chance."""
        from scipy.special import rel_entr

        both = np.clip((now * size + usual * usual_size) / (size + usual_size), 1e-12, 1 - 1e-12)
        ratio = sum(
            n * (rel_entr(p, both) + rel_entr(1 - p, 1 - both)) for p, n in ((now, size), (usual, usual_size))
        )
        return self._tuning.field_errors * np.sqrt(
            np.maximum(ratio, 0) / math.log(self.now.size / self._tuning.chance_share)
        )

    def _by_size(self, effects: Floats) -> Floats:
        """1 from twice the minimum effect on, and falling to 0 at half of it."""
        return np.clip((np.abs(effects) / self._least - 0.5) / (self._tuning.plain_effect - 0.5), 0, 1)

    def _widened(self, dispersions: Floats) -> Floats:
        """Part of what was learned is drift, which stands out more in a window that is larger than usual."""
        return 1 + (np.maximum(dispersions, 1) - 1) * self._growth

    def _learned(self, keys: Hashes) -> tuple[Floats, Floats]:
        return self._noise.squares.at(keys.ravel()).reshape(keys.shape), self._noise.windows.at(
            keys.ravel()
        ).reshape(keys.shape)

    def _learned_dispersions(self) -> Floats:
        """How many times more than chance each cell varies.

        That is the larger of two means: over its row's cells in the same field, and over its column's cells
        for the same given field. Either has more to go on than the cell alone, and both take little room.
        """
        c = self._categories
        names = key.name_hashes(c.names)
        self._given_starts = np.flatnonzero(np.diff(self.given_fields, prepend=-2))
        # For each row, the number of its field among those that have rows.
        groups = np.cumsum(np.diff(self.given_fields, prepend=-2) > 0) - 1
        all_records = np.zeros(1, np.uint64)
        self._by_given = _keys(_BY_GIVEN, np.append(all_records, c.lasting_keys[self.givens]), names)
        given_names = np.append(all_records, names[self.given_fields[self._given_starts[1:]]])
        self._by_category = _keys(_BY_CATEGORY, given_names, c.lasting_keys)
        squares, windows = self._learned(self._by_given)
        sums = [np.add.reduceat(each, self._given_starts) for each in (squares, windows)]
        overall = (squares.sum() + 0.1) / (windows.sum() + 0.1)
        of_pairs = (sums[0] + 0.1 * overall) / (sums[1] + 0.1)
        by_given = (squares + _SHRINKAGE * of_pairs[groups]) / (windows + _SHRINKAGE)
        squares, windows = self._learned(self._by_category)
        by_category = (squares + _SHRINKAGE * of_pairs[:, c.fields]) / (windows + _SHRINKAGE)
        by_given[0] = 0
        return np.maximum(np.maximum(by_given[:, c.fields], by_category[groups]), 1)

    def _scale_of_all_pairs(self) -> float:
        """How many times more than usual this window's cells vary, in even its calmer pairs.

        A fault in one field moves only that field's pairs. A burst of like records, such as one customer's
        large order, moves them all.
        """
        tuning, starts = self._tuning, self._categories.starts

        def by_pair(cells: Floats | Mask) -> Floats:
            return np.add.reduceat(np.add.reduceat(cells, starts, 1, float), self._given_starts)[1:]

        cells, squares = by_pair(self._is_live), by_pair((self._angles / self._errors) ** 2 * self._is_live)
        if np.count_nonzero(cells.any(axis=0)) < _FIELDS_TO_TELL_A_BURST:
            return 1
        calmer = np.quantile(squares[cells > 0] / cells[cells > 0], tuning.calm_pairs)
        return float(np.clip(math.sqrt(calmer / tuning.calm_pair_square), 1, tuning.max_burst_scale))

    def _find_swaps(self, now: Floats, usual: Floats) -> dict[int, tuple[int, int]]:
        """By field, two of its commonest values whose exchange explains most of their cells' moves."""
        c, tuning, swaps = self._categories, self._tuning, {}
        weights = self._is_cell / self._errors**2
        squares = (self._angles**2 * weights).sum(axis=0)
        is_label = np.isin(c.kinds, (key.TEXT, key.BOOLEAN, key.NUMBER)) & (self.usual[0] >= self._least / 2)
        # What chance leaves in a value's cells, going by the median value.
        by_chance = self._is_cell.sum(axis=0) * min(float(np.median(squares / self._is_cell.sum(axis=0))), 1)
        is_moved = is_label & (squares - by_chance > tuning.swap_errors**2 / 2)
        for field in np.flatnonzero(np.bincount(c.fields[is_moved]) >= 2).tolist():
            own, least = np.flatnonzero(is_moved & (c.fields == field)), tuning.left_by_a_swap
            commonest = own[np.argsort(-self.usual[0, own], kind="stable")[:_SWAP_CANDIDATES]]
            for one, other in combinations(commonest.tolist(), 2):
                both = [one, other]
                left = ((now[:, both] - usual[:, both[::-1]]) ** 2 * weights[:, both]).sum()
                part = (left - by_chance[both].sum()) / (squares[both] - by_chance[both]).sum()
                if part < least:
                    swaps[field], least = (one, other), part
        return swaps

    def _measure_ties(self) -> tuple[Floats, Floats, Floats]:
        """For each pair: its usual tie, how much of that the window has lost, and the evidence of it.

        A tie that is lost shows in no single cell. The tie is the distance from independence, in the
        direction in which the pool departs from it.
        """
        c, tuning, (size, usual_size) = self._categories, self._tuning, self._records
        expected = np.outer(c.usual.diagonal(), c.usual.diagonal())
        residuals = c.usual - expected
        direction = np.sign(residuals) * (residuals**2 * usual_size > 4 * expected)
        direction *= c.fields[:, None] != c.fields

        def by_pair(cells: Floats) -> Floats:
            return np.add.reduceat(np.add.reduceat(cells * direction, c.starts, 1), c.starts) / 2

        usual = by_pair(residuals)
        lost = usual - by_pair(c.now - np.outer(c.now.diagonal(), c.now.diagonal()))
        names = key.name_hashes(c.names)
        self._tie_keys = _keys(_TIE, names, names)
        self._tie_keys = np.triu(self._tie_keys) + np.triu(self._tie_keys, 1).T
        # A quarter of what the tie of two even columns of two values varies by. Others vary less.
        chance = (1 / size + 1 / usual_size) / 16
        self._tie_squares = lost**2 / chance
        squares, windows = self._learned(self._tie_keys)
        self._tie_dispersions = np.maximum((squares + _SHRINKAGE * 2) / (windows + _SHRINKAGE), 1)
        errors = np.sqrt(chance * self._widened(self._tie_dispersions)) * self._common_scale
        # The direction follows the pool's own chance too, so a small pool has a tie that no other sample has.
        luck = np.minimum(self._luck * np.sqrt(np.maximum(c.usual, expected) / usual_size), np.abs(residuals))
        sure, surely_lost = np.maximum([usual, lost] - by_pair(luck * direction), 0)
        weights = tuning.tie_weight * np.minimum(surely_lost / np.maximum(sure, 1e-9), 1) ** 2
        return usual, lost, surely_lost / errors * weights * self._by_size(np.minimum(surely_lost, sure))


def _angle(shares: Floats, sizes: Floats | float) -> Floats:
    """A share, on the scale where its variance by chance is 1 / size whatever the share."""
    return 2 * np.arcsin(np.sqrt((shares * sizes + 0.25) / (sizes + 0.5)))


def _keys(salt: np.uint64, rows: Hashes, columns: Hashes) -> Hashes:
    return mix(rows + salt)[:, None] + columns
