"""The summary of whole records: one window, or several in which the older ones fade."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from indep_agent.data.columns import Hashes, Ints
from indep_agent.data.record_fields import marks_in, select_fields
from indep_agent.monitoring.drift.signal import Summary
from indep_agent.monitoring.signals.fields.counters import SIGN_ONLY, without_counters
from indep_agent.sketches.fields import keys as key
from indep_agent.sketches.fields.labels import Labels
from indep_agent.sketches.fields.pair_table import PairTable, fitted_shifts

# The keys that a pool aims at, and the most values and ranges that one field gets of them.
_BUDGET, _MAX_VALUES, _MAX_RANGES, _MIN_VALUES = 768, 64, 32, 8
# In a field of many values, one that is rarer than this is kept only as a part of its bucket.
_RARE_SHARE, _RARE_COUNT = 0.003, 3
# A key with less than this share is forgotten.
_FADED = 1e-5
# Shares are held at half precision, which keeps three digits from 1e-9 to 1 when they are scaled by this.
_SCALE = 2**15
# The labels that are kept of a hashed field, to name a value that fills its bucket.
_LEADING_LABELS = 16
# A pool of later windows takes over once it weighs this many windows, if it still keeps some field's text
# apart or its numbers in ranges that are narrower by this many bits.
_WINDOWS_TO_TAKE_OVER, _FINER_BITS = 8, 2


@dataclass(frozen=True)
class FieldsPool(Summary):
    """The share of the records that has each two values. Missing values have keys like any other."""

    start: int
    end: int
    # Scaled shares, at half precision.
    table: PairTable
    # Their counts are shares too.
    labels: Labels
    left_out: Mapping[str, str]
    # The faded sum of its windows' records, and of its windows.
    records: float
    windows: float = 1.0
    # The latest windows alone, while they are all finer than this pool. Pooled values cannot be parted
    # again, so without this one window of junk would leave a field coarse for good.
    finer: "FieldsPool | None" = None

    @classmethod
    def of(
        cls,
        start: int,
        end: int,
        table: PairTable,
        labels: Labels,
        left_out: Mapping[str, str],
        like: "FieldsPool | None",
        finds_counters: bool = True,
    ) -> "FieldsPool":
        """One window, from its table with missing values. It keeps the rare values that `like` has."""
        rare = max(_RARE_SHARE, _RARE_COUNT / table.total)
        known = None if like is None else key.lasting_keys(like.table.keys, like.table.names)
        # With deletions of other windows' records, a value can have more than the total.
        shares = replace(table, counts=np.minimum(table.counts / table.total, 1).astype(np.float32), total=1)
        if like is not None and finds_counters:
            shares = replace(shares, number_shifts=without_counters(table, like.table, like.windows))
        labels = replace(labels, counts=labels.counts / table.total)
        return cls(start, end, *_bounded(shares, labels, rare, known), left_out, float(table.total))

    def joined(self, newer: "FieldsPool", *, keeping: float) -> "FieldsPool":
        pool = self._plus(newer, keeping)
        finer = self.finer._plus(newer, keeping) if self.finer else newer
        if not _is_finer(finer.table, pool.table):
            return pool
        return finer if finer.windows >= _WINDOWS_TO_TAKE_OVER else replace(pool, finer=finer)

    def _plus(self, newer: "FieldsPool", keeping: float) -> "FieldsPool":
        marks = marks_in(self.left_out, newer.left_out)
        names, left_out = select_fields({*self.table.names, *newer.table.names}, marks)
        old, new = aligned(self, newer, names)
        # A field that one of them left out is not missing there, but unknown.
        unknown = [_unknown(pool, old.names, marks) for pool in (self, newer)]
        old, new = _filled(old, new, unknown[0]), _filled(new, old, unknown[1])
        records = keeping * self.records + newer.records
        part = newer.records / records
        table = replace(old, counts=np.float32(1 - part) * old.counts + np.float32(part) * new.counts)
        labels = Labels.merged(
            [
                replace(pool.labels, counts=pool.labels.counts * own)
                for pool, own in ((self, 1 - part), (newer, part))
            ]
        )
        windows = keeping * self.windows + 1
        # What has faded to a twentieth no longer counts as part of its time.
        start = max(self.start, newer.end - round(3 * windows) * (newer.end - newer.start))
        return FieldsPool(start, newer.end, *_bounded(table, labels, _RARE_SHARE), left_out, records, windows)

    def except_for(self, subjects: Collection[str], other: "FieldsPool") -> "FieldsPool":
        marks = marks_in(self.left_out, other.left_out)
        names, left_out = select_fields({*self.table.names, *other.table.names}, marks)
        own, theirs = aligned(self, other, names)
        table = _filled(own, theirs, subjects)
        table, labels = _bounded(table, Labels.merged([self.labels, other.labels]), _RARE_SHARE)
        return replace(self, table=table, labels=labels, left_out=left_out, finer=None)

    def narrowed(self, *, ignored: Collection[str], presence_only: Collection[str]) -> "FieldsPool":
        table = self.table.with_names(tuple(name for name in self.table.names if name not in ignored))
        is_named = np.array([name in presence_only for name in table.names], bool)
        shifts = np.where(is_named, SIGN_ONLY, table.number_shifts)
        keys = key.pooled(table.keys, shifts, table.is_hashed)
        is_text = is_named[table.fields] & np.isin(table.kinds, (key.TEXT, key.BUCKET))
        keys[is_text] = key.make_keys(table.fields[is_text], key.BUCKET)
        table = replace(table, counts=table.counts.astype(np.float32)).rekeyed(keys)
        counts, is_hashed = table.counts.astype(np.float16), table.is_hashed & ~is_named
        return replace(self, table=replace(table, counts=counts, number_shifts=shifts, is_hashed=is_hashed))

    def standing_for(self, windows: Sequence["FieldsPool"]) -> "FieldsPool":
        return replace(self, windows=self.records * len(windows) / sum(each.records for each in windows))


def comparable_names(one: FieldsPool, other: FieldsPool) -> list[str]:
    """The fields of either pool that neither has left out."""
    names = {*one.table.names, *other.table.names}
    marks = marks_in(one.left_out, other.left_out)
    known = names - {*_unknown(one, names, marks), *_unknown(other, names, marks)}
    return select_fields(known, marks)[0]


def aligned(one: FieldsPool, other: FieldsPool, fields: Collection[str]) -> tuple[PairTable, PairTable]:
    """The shares of some fields in two pools, with the same keys. Each field is as coarse as in either."""
    names = tuple(sorted(fields))
    tables = []
    for pool in (one, other):
        table = replace(pool.table, counts=pool.table.counts.astype(np.float32) / _SCALE)
        # A field that it lacks is missing in all of its records.
        tables.append(table if table.names == names else table.with_names(names).with_missing(least=0.5))
    shifts = np.maximum(tables[0].number_shifts, tables[1].number_shifts)
    is_hashed = tables[0].is_hashed | tables[1].is_hashed
    pooled = [key.pooled(table.keys, shifts, is_hashed) for table in tables]
    onto = np.union1d(*pooled)
    first, second = (
        replace(table.rekeyed(keys, onto), number_shifts=shifts, is_hashed=is_hashed)
        for table, keys in zip(tables, pooled, strict=True)
    )
    return first, second


def _is_finer(one: PairTable, other: PairTable) -> bool:
    """Whether the first table tells much more of some field's values apart than the second."""
    _, own, theirs = np.intersect1d(one.names, other.names, return_indices=True)
    has_finer_numbers = one.number_shifts[own] + _FINER_BITS <= other.number_shifts[theirs]
    return bool((has_finer_numbers | (~one.is_hashed[own] & other.is_hashed[theirs])).any())


def _unknown(pool: FieldsPool, names: Collection[str], marks: Mapping[str, str]) -> set[str]:
    """Those of some names that a pool lacks because it left them out."""
    if not pool.left_out or not (lacking := set(names) - set(pool.table.names)):
        return set()
    return lacking - set(select_fields({*lacking, *pool.table.names}, {**marks, **pool.left_out})[0])


def _filled(own: PairTable, other: PairTable, names: Collection[str]) -> PairTable:
    """One table, with some fields as they are in another that has the same keys.

    Given a value of any other field they keep the other table's shares, or its overall ones if it lacks that.
    """
    if not (is_taken := np.isin(np.array(own.names, object), list(names))[own.fields]).any():
        return own
    shares, theirs = own.counts.diagonal()[:, None], other.counts.diagonal()
    is_known = theirs[:, None] > shares / 10
    given = np.where(is_known, other.counts / np.maximum(theirs, _FADED)[:, None], theirs) * shares
    counts = np.where(is_taken, given, np.where(is_taken[:, None], given.T, own.counts))
    return replace(own, counts=np.where(is_taken & is_taken[:, None], other.counts, counts))


def _bounded(
    table: PairTable, labels: Labels, rare: float, known: Hashes | None = None
) -> tuple[PairTable, Labels]:
    """A table of shares as a pool holds it, and the labels that it needs."""
    table = table.only(table.counts.diagonal() > _FADED)
    has_values = np.bincount(table.fields[table.kinds != key.MISSING], minlength=len(table.names)) > 0
    table = table.with_names(tuple(np.array(table.names, object)[has_values]))
    shares, size = table.counts.diagonal(), len(table.names)
    is_text, lasting = table.kinds == key.TEXT, key.lasting_keys(table.keys, table.names)
    is_wide = (np.bincount(table.fields[is_text], minlength=size) > key.BUCKETS)[table.fields]
    is_rare = is_text & is_wide & (shares < rare) & ~np.isin(lasting, [] if known is None else known)
    texts = np.bincount(table.fields[is_text & ~is_rare], minlength=size)
    numbers = np.bincount(table.fields[table.kinds == key.NUMBER], minlength=size)
    limit = _MAX_VALUES
    while limit > _MIN_VALUES and _size(texts, numbers, limit) > _BUDGET:
        limit //= 2
    # Numbers keep twice the least, or their bins would have hardly any choice of edges.
    shifts = fitted_shifts(table.keys, table.number_shifts, min(max(limit, 2 * _MIN_VALUES), _MAX_RANGES))
    is_rare |= is_text & is_wide & (_ranks(table.fields, shares * (is_text & ~is_rare)) >= limit)
    keys = np.where(is_rare, key.in_buckets(table.keys), key.pooled(table.keys, shifts, table.is_hashed))
    table = table.rekeyed(keys)
    table = replace(table, counts=(table.counts * _SCALE).astype(np.float16), number_shifts=shifts)

    is_leading = np.isin(labels.owners, key.name_hashes(table.names)[table.is_hashed])
    is_leading &= (_ranks(labels.owners, labels.counts) < _LEADING_LABELS) & (labels.counts >= rare)
    return table, labels.only(np.flatnonzero(np.isin(labels.keys, lasting[~is_rare]) | is_leading))


def _size(texts: Ints, numbers: Ints, limit: int) -> int:
    return int(np.minimum(texts, limit).sum() + np.minimum(numbers, min(limit, _MAX_RANGES)).sum())


def _ranks(groups: np.ndarray, amounts: np.ndarray) -> Ints:
    """Each amount's place in its group, from the largest."""
    order, ranks = np.lexsort((-amounts, groups)), np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return ranks
