"""Two pools side by side, with each field's values gathered into the few categories worth judging."""

from functools import cached_property

import numpy as np

from indep_agent.data.columns import Floats, Hashes, Ints, Mask
from indep_agent.monitoring.signals.fields.pool import FieldsPool, aligned, comparable_names
from indep_agent.sketches.fields import keys as key
from indep_agent.sketches.fields.pair_table import grouped

# A value with at least this share on either side is a category of its own.
_COMMON = 0.01
# Text needs more than this many records too, and more than the second figure to be surely common.
_RECURRING, _MANY = 2.5, 7.5
# A pool keeps text with about this share apart from its bucket. Text is surely new at so many times that.
_HIDDEN, _BEYOND_HIDDEN = 1 / 64, 3
BINS = 8
# Numbers with no more values than this are codes, and each is a category.
_CODES = 12
# The share of the usual numbers that may lie below the first bin, and above the last.
_TAIL = 0.004
# A number whose share has changed this many times is taken out of its bin, as a default value would be.
_SURGE = 5
# A bin is keyed like a value, by a kind that no value has. Its payload is its rank, with the tails 0 and 9.
BIN = 7
# The category of all rare text is keyed as a bucket, with a payload that no bucket has.
_OTHER = 1


class Categories:
    """The shares of each two categories, `now` in a window and as `usual` in a pool.

    A category is a common value, the missing value, all rare text, or a bin of numbers. Bins are cut at the
    pool's quantiles for each comparison, so they follow the numbers as the pool does.

    With `doubts_rare_text`, a label stays rare text unless chance alone cannot have made it common.
    """

    def __init__(self, window: FieldsPool, reference: FieldsPool, doubts_rare_text: bool = False) -> None:
        self._pools, self._doubts_rare_text = (window, reference), doubts_rare_text
        now, usual = aligned(window, reference, comparable_names(window, reference))
        self.table, self.usual_table, self.names = now, usual, now.names
        of_keys = self._category_keys(now.counts.diagonal(), usual.counts.diagonal())
        self.keys, self._of_keys = np.unique(of_keys, return_inverse=True)
        self.fields, self.kinds = key.fields_of(self.keys), key.kinds_of(self.keys)
        self.now: Floats = grouped(now.counts, self._of_keys, len(self.keys)).astype(float)
        self.usual: Floats = grouped(usual.counts, self._of_keys, len(self.keys)).astype(float)
        # Where each field's categories start.
        self.starts: Ints = self.fields.searchsorted(np.arange(len(self.names)))

    @cached_property
    def lasting_keys(self) -> Hashes:
        """A number for each category that is the same in every comparison."""
        return key.lasting_keys(self.keys, self.names)

    @cached_property
    def is_rare_text(self) -> Mask:
        """Which categories are those of all rare text."""
        return (self.kinds == key.BUCKET) & (key.payloads_of(self.keys) == _OTHER)

    def label(self, category: int) -> str | None:
        """The text of a value, or of the value that fills most of a bucket."""
        lasting = int(self.lasting_keys[category])
        if self.kinds[category] != key.BUCKET:
            return next(
                (text for pool in self._pools if (text := pool.labels.text_of(lasting)) is not None), None
            )
        owner = key.name_hashes(self.names)[self.fields[category]]
        sides = sorted(
            zip((self.now, self.usual), self._pools, strict=True),
            key=lambda side: -side[0][category, category],
        )
        shares, pool = sides[0]
        labels = pool.labels
        is_inside = (labels.owners == owner) & (key.in_buckets(labels.keys ^ owner) ^ owner == lasting)
        found = np.flatnonzero(is_inside & (labels.counts > shares[category, category] / 2))
        return labels.texts[found[0]].as_py() if len(found) else None

    def number_range(self, category: int) -> tuple[float, float]:
        """The lowest number of a category, and the one that its numbers are under, or equal to if exact."""
        payloads = key.payloads_of(self.table.keys[self._of_keys == category])
        shift = int(self.table.number_shifts[self.fields[category]])
        low, high = key.numbers_of(
            np.array([payloads[0], payloads[-1] + (2**shift if shift else 0)], np.uint64)
        )
        return float(low), float(high)

    def medians(self, field: int, given: int | None) -> tuple[float, float] | None:
        """About a field's median now and usually, among the records of one category or among all."""
        own = np.flatnonzero((self.table.fields == field) & (self.table.kinds == key.NUMBER))
        shift = int(self.table.number_shifts[field])
        payloads = key.payloads_of(self.table.keys[own])
        lows, highs = key.numbers_of(payloads), key.numbers_of(payloads + np.uint64(2**shift if shift else 0))
        found = []
        for counts in (self.table.counts, self.usual_table.counts):
            shares = (
                counts.diagonal()[own]
                if given is None
                else counts[self._of_keys == given][:, own].sum(axis=0)
            )
            if not shares.sum():
                return None
            above = np.cumsum(shares) - shares.sum() / 2
            at = int(np.argmax(above >= 0))
            found.append(float(highs[at] - (highs[at] - lows[at]) * above[at] / shares[at]))
        return found[0], found[1]

    def _is_surely_common(self, now: Floats, usual: Floats) -> Mask:
        """Whether each label has many records, and cannot be just a part of its bucket on the other side."""
        keys, buckets = self.table.keys, key.in_buckets(self.table.keys)
        at = np.minimum(keys.searchsorted(buckets), len(keys) - 1)
        is_sure = np.zeros(len(keys), bool)
        for (own, other), (pool, other_pool) in [
            ((now, usual), self._pools),
            ((usual, now), self._pools[::-1]),
        ]:
            hidden = np.minimum(
                other[at] * (keys[at] == buckets), max(_HIDDEN, _RECURRING / other_pool.records)
            )
            is_sure |= (own * pool.records > _MANY) & ((other > 0) | (own > _BEYOND_HIDDEN * hidden))
        return is_sure

    def _category_keys(self, now: Floats, usual: Floats) -> Hashes:
        table, size = self.table, len(self.names)
        fields, kinds, keys = table.fields, table.kinds, table.keys.copy()
        is_common = np.maximum(now, usual) >= _COMMON

        is_text = (kinds == key.TEXT) | (kinds == key.BUCKET)
        # Buckets are told apart only where they are all that is known of the field's usual text.
        has_buckets = table.is_hashed & (np.bincount(fields, usual * is_text, size) >= _COMMON)
        # In a small window every label has a large share, though it may occur only once.
        recurs = np.maximum(now * self._pools[0].records, usual * self._pools[1].records) > _RECURRING
        if self._doubts_rare_text:
            recurs = self._is_surely_common(now, usual)
        is_rare = is_text & ~np.where(kinds == key.TEXT, is_common & recurs, has_buckets[fields])
        keys[is_rare] = key.make_keys(fields[is_rare], key.BUCKET, _OTHER)

        is_number: Mask = kinds == key.NUMBER
        mass = usual * is_number
        totals = np.bincount(fields, mass, size)
        through = (np.cumsum(mass) - (np.cumsum(totals) - totals)[fields]) / np.maximum(totals, 1e-9)[fields]
        before = through - mass / np.maximum(totals, 1e-9)[fields]
        ranks = 1 + np.clip(BINS * (before + through) / 2, 0, BINS - 0.5).astype(np.int64)
        ranks = np.where(through < _TAIL, 0, np.where(before > 1 - _TAIL, BINS + 1, ranks))
        is_code = (np.bincount(fields, is_number & (usual > 0), size) <= _CODES) & (table.number_shifts == 0)
        has_surged = np.maximum(now, usual) >= np.maximum(_SURGE * np.minimum(now, usual), 4 * _COMMON)
        # A range beyond the usual numbers stays in its tail, which then holds all that have left.
        is_inside = (ranks > 0) & (ranks <= BINS) & (totals >= _COMMON)[fields]
        is_own = (is_code[fields] & is_common) | (has_surged & (now > usual) & is_inside)
        is_zero = key.payloads_of(keys) == key.number_payloads(np.zeros(1))
        is_own |= ((table.number_shifts == 0)[fields] | is_zero) & has_surged
        is_binned = is_number & ~is_own
        keys[is_binned] = key.make_keys(fields[is_binned], BIN, ranks[is_binned].astype(np.uint64))
        return keys
