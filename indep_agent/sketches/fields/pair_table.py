"""The counts of every value with every other, in one square matrix of bounded size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from indep_agent.data.columns import Hashes, Ints, Mask
from indep_agent.data.record_fields import select_fields
from indep_agent.sketches.fields import keys as key
from indep_agent.sketches.fields.coded_rows import CodedRows

# The most values of one field that are kept apart, and the most ranges of its numbers.
MAX_VALUES, MAX_RANGES = 512, 64
# Each field gets this many of each, even if the table is then over its budget.
MIN_VALUES, MIN_RANGES = key.BUCKETS, 8
_ROWS_AT_ONCE = 4_096


@dataclass(frozen=True)
class PairTable:
    """How many records have each two values. It is never changed.

    `counts` is symmetric, with a row and a column for each key. Its diagonal has each value's own count, and
    the block of two fields is their contingency table.

    A field with too many values is pooled, as `keys` describes. All fields share one limit on their values:
    the largest power of two at which the table stays within its budget.
    """

    names: tuple[str, ...] = ()
    keys: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    counts: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.int32))
    total: float = 0
    # For each field: the low bits cleared from its numbers, and whether all of its text is in buckets.
    number_shifts: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    is_hashed: Mask = field(default_factory=lambda: np.empty(0, bool))

    @property
    def nbytes(self) -> int:
        """About the memory that it takes."""
        return self.counts.nbytes + self.keys.nbytes

    @cached_property
    def fields(self) -> Ints:
        """The place among the names of each key's field."""
        return key.fields_of(self.keys)

    @cached_property
    def kinds(self) -> Ints:
        """The kind of each key."""
        return key.kinds_of(self.keys)

    def rekeyed(self, keys: Hashes, onto: Hashes | None = None) -> "PairTable":
        """The table with each key replaced, and those that fall together added up.

        `onto` gives the sorted keys of the result, which may have more.
        """
        onto = np.unique(keys) if onto is None else onto
        return replace(self, keys=onto, counts=grouped(self.counts, onto.searchsorted(keys), len(onto)))

    def only(self, kept: Mask) -> "PairTable":
        """The table without some keys. Their records then have no value in that field."""
        return self if kept.all() else replace(self, keys=self.keys[kept], counts=self.counts[kept][:, kept])

    def with_names(self, names: tuple[str, ...]) -> "PairTable":
        """The same counts, with these sorted names as the table's fields.

        A field that is not among them is dropped, and a new one has no keys.
        """
        if names == self.names:
            return self
        places = _places(self.names, names)
        shifts, is_hashed = np.zeros(len(names) + 1, np.int64), np.zeros(len(names) + 1, bool)
        shifts[places], is_hashed[places] = self.number_shifts, self.is_hashed
        kept = self.only(places[self.fields] >= 0)
        keys = key.in_fields(kept.keys, places[kept.fields])
        return PairTable(names, keys, kept.counts, self.total, shifts[:-1], is_hashed[:-1])

    def with_missing(self, least: float = 0) -> "PairTable":
        """With a key for the missing value of each field that over this share of the records lack."""
        counts, size = np.maximum(self.counts, 0), len(self.names)
        own, present = counts.diagonal(), summed(counts, self.fields, size)
        lacking = self.total - np.bincount(self.fields, own, size)
        fields = np.flatnonzero(lacking > least * self.total)
        if not len(fields):
            return replace(self, counts=counts)
        with_values = np.maximum(own - present[fields], 0)
        both = np.maximum(lacking[fields] - summed(with_values.T, self.fields, size)[fields], 0)
        whole = replace(
            self, counts=np.block([[counts, with_values.T], [with_values, both.astype(counts.dtype)]])
        )
        return whole.rekeyed(np.concatenate([self.keys, key.make_keys(fields, key.MISSING)]))


def summed(matrix: np.ndarray, groups: Ints, size: int) -> np.ndarray:
    """The sum of a matrix's rows in each of so many groups."""
    return _adder(groups, size, matrix.dtype) @ matrix


def grouped(matrix: np.ndarray, groups: Ints, size: int) -> np.ndarray:
    """A symmetric matrix with its rows, and its columns, added up by group."""
    if size == len(groups) and (groups == np.arange(size)).all():
        return matrix
    adder = _adder(groups, size, matrix.dtype)
    return adder @ (adder @ matrix).T


def combined(
    parts: Sequence[PairTable | CodedRows], budget: int, left_out: Mapping[str, str]
) -> tuple[PairTable, dict[str, str]]:
    """The table of all the parts' records, with about `budget` keys, and why any fields are left out."""
    kept, reasons = select_fields({name for part in parts for name in part.names}, left_out)
    names = tuple(sorted(kept))
    tables = [part.with_names(names) for part in parts if isinstance(part, PairTable)]
    rows = _joined([part for part in parts if isinstance(part, CodedRows)], names)
    shifts, is_hashed = np.zeros(len(names), np.int64), np.zeros(len(names), bool)
    for table in tables:
        shifts, is_hashed = np.maximum(shifts, table.number_shifts), is_hashed | table.is_hashed
    keys = np.concatenate([rows.keys, *(table.keys for table in tables)])
    shifts, is_hashed = _resolution(np.unique(key.pooled(keys, shifts, is_hashed)), shifts, is_hashed, budget)
    keys = np.unique(key.pooled(keys, shifts, is_hashed))

    heaviest = len(rows) if rows.weights is None else float(np.abs(rows.weights, dtype=float).sum())
    heaviest += sum(max(float(np.abs(table.counts).max(initial=0)), abs(table.total)) for table in tables)
    whole = np.int32 if heaviest < 2**31 else np.int64
    counts = _count_pairs(rows, keys.searchsorted(key.pooled(rows.keys, shifts, is_hashed)), len(keys), whole)
    for table in tables:
        wide = replace(table, counts=table.counts.astype(whole, copy=False))
        counts += wide.rekeyed(key.pooled(table.keys, shifts, is_hashed), keys).counts
    return PairTable(names, keys, counts, sum(part.total for part in parts), shifts, is_hashed), reasons


def fitted_shifts(keys: Hashes, shifts: Ints, most: int) -> Ints:
    """The shifts, raised so that no field has over so many ranges among these sorted, distinct keys."""
    numbers = keys[key.kinds_of(keys) == key.NUMBER]
    bounds = key.fields_of(numbers).searchsorted(np.arange(len(shifts) + 1))
    shifts = shifts.copy()
    for at in np.flatnonzero(np.diff(bounds) > most):
        shifts[at] = max(shifts[at], key.shift_to_fit(numbers[bounds[at] : bounds[at + 1]], most))
    return shifts


def _resolution(keys: Hashes, shifts: Ints, is_hashed: Mask, budget: int) -> tuple[Ints, Mask]:
    """How far to pool each field.

    A pooled field counts as if it filled its limit. More records can then only lower the limit, which is
    why the result does not depend on their order.
    """
    fields, kinds = key.fields_of(keys), key.kinds_of(keys)
    texts = np.where(is_hashed, MAX_VALUES + 1, np.bincount(fields[kinds == key.TEXT], minlength=len(shifts)))
    numbers = np.where(shifts, MAX_RANGES, np.bincount(fields[kinds == key.NUMBER], minlength=len(shifts)))
    limit = MAX_VALUES
    while limit > MIN_RANGES:
        size = np.minimum(texts, limit).sum() + np.minimum(numbers, min(limit, MAX_RANGES)).sum()
        # The last halving costs numbers much, so it waits until the table is far over its budget.
        if size <= (budget if limit > MIN_VALUES else 2 * budget):
            break
        limit //= 2
    return fitted_shifts(keys, shifts, min(limit, MAX_RANGES)), texts > max(limit, MIN_VALUES)


def _joined(parts: Sequence[CodedRows], names: tuple[str, ...]) -> CodedRows:
    """The rows of all the parts, with these fields. Its keys are neither sorted nor distinct."""
    codes = np.full((len(names), sum(map(len, parts))), -1, np.int32)
    keys, weights, start, size = [np.empty(0, np.uint64)], None, 0, 0
    if any(part.weights is not None for part in parts):
        weights = np.concatenate(
            [np.ones(len(p), np.int64) if p.weights is None else p.weights for p in parts]
        )
    for part in parts:
        places = _places(part.names, names)
        fields = places[key.fields_of(part.keys)]
        renumbered = np.append(np.cumsum(fields >= 0) - 1 + size, -1).astype(np.int32)
        codes[places[places >= 0], start : start + len(part)] = renumbered[part.codes[places >= 0]]
        keys.append(key.in_fields(part.keys[fields >= 0], fields[fields >= 0]))
        start, size = start + len(part), size + len(keys[-1])
    return CodedRows(names, np.concatenate(keys), codes, weights)


def _count_pairs(rows: CodedRows, places: Ints, size: int, whole: type[np.integer]) -> np.ndarray:
    """The matrix of some rows, whose keys are at these places in it."""
    # A missing value counts in one more row and column, which are then cut off.
    side, places = size + 1, np.append(places, size)
    counts = np.zeros(side * side, whole)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        codes = places[rows.codes[:, start : start + _ROWS_AT_ONCE]]
        weights = None if rows.weights is None else rows.weights[start : start + _ROWS_AT_ONCE].astype(whole)
        for at, own in enumerate(codes):
            cells = (own * side + codes[at:]).ravel()
            np.add.at(counts, cells, whole(1) if weights is None else np.tile(weights, len(codes) - at))
    upper = counts.reshape(side, side)[:size, :size]
    both = upper + upper.T
    np.fill_diagonal(both, upper.diagonal())
    return both


def _adder(groups: Ints, size: int, dtype: np.dtype) -> Any:
    """The sparse matrix that adds up rows by group. It is several times quicker than `reduceat`."""
    from scipy.sparse import csc_array

    return csc_array((np.ones(len(groups), dtype), groups, np.arange(len(groups) + 1)), (size, len(groups)))


def _places(names: Sequence[str], among: Sequence[str]) -> Ints:
    """The place of each name among others, or -1."""
    places = {name: at for at, name in enumerate(among)}
    return np.array([places.get(name, -1) for name in names], np.int64)
