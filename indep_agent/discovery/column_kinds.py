"""What each column holds: categories, numeric codes, a measurement to bin, or nothing worth watching."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from indep_agent.data.bins import bin_by_edges
from indep_agent.data.columns import Codes, Column, Floats, Ints
from indep_agent.discovery import clues
from indep_agent.discovery.measures import excess
from indep_agent.records.numbers import is_present, to_numbers
from indep_agent.records.times import NO_TIME

BINS = 8

_MAX_FRACTIONS = 20
# A few whole numbers are categories, whether or not their order means anything.
_MAX_WHOLE_NUMBERS = 100
_UNIQUE_SHARE = 0.8
_MIN_ROWS_TO_LOOK_UNIQUE = 20
_MIN_ROWS_TO_TRUST_AN_ID = 100
_UUID_OR_HASH = r"^[0-9a-fA-F-]{16,}$"
_WEIGHT_OF_A_NAME = 0.25
_CLEARLY = 0.05
# Of the rows in the later half, the share that has a value which the earlier half had too.
_RECURRING = 0.1


class Numbers(NamedTuple):
    """A column with too many numbers to take each for a category without a reason."""

    # For each row, NaN where it is missing.
    values: Floats
    are_whole: bool
    has_leading_zeros: bool


def as_numbers(column: Column, *, insist: bool = False) -> Numbers | None:
    """The column's numbers, or None if it holds words, or so few numbers that they are categories."""
    labels = column.dictionary.labels
    numbers, words = to_numbers(labels)
    finite = numbers[np.isfinite(numbers)]
    are_whole = not (finite % 1).any()
    few = 1 if insist else _MAX_WHOLE_NUMBERS if are_whole else _MAX_FRACTIONS
    if words.any() or len(finite) <= few:
        return None
    padded = pc.any(pc.match_substring_regex(labels, r"^0\d+$")).as_py()
    return Numbers(numbers[column.codes], are_whole, bool(padded))


def is_unique(column: Column) -> bool:
    """Whether most rows that have a value have one of their own."""
    present = is_present(column.dictionary.labels)
    rows = int(present[column.codes].sum())
    return rows >= _MIN_ROWS_TO_LOOK_UNIQUE and present.sum() >= _UNIQUE_SHARE * rows


def is_identifier(name: str, column: Column) -> bool:
    """Whether nearly every row has a value, none repeats, and the name or the values are those of an id."""
    labels = column.dictionary.labels
    present = is_present(labels)
    rows = int(present[column.codes].sum())
    if rows < max(_MIN_ROWS_TO_TRUST_AN_ID, 0.99 * len(column)) or present.sum() < rows:
        return False
    looks_random = pc.all(pc.match_substring_regex(labels.filter(present), _UUID_OR_HASH)).as_py()
    return clues.event_id_likeness(name) > 0 or looks_random


def is_row_number(numbers: Numbers) -> bool:
    """Whether the numbers count the rows, with or without gaps."""
    values = numbers.values[np.isfinite(numbers.values)]
    distinct = len(np.unique(values))
    is_dense = np.ptp(values) < 2 * len(values)
    rises = np.mean(np.diff(values) > 0) > 0.9
    return bool(numbers.are_whole and distinct == len(values) and (is_dense or rises))


def is_short_lived(column: Column, times: Ints | None) -> bool:
    """Whether each value belongs to one stretch of the stream and never returns, as a basket's does."""
    present = is_present(column.dictionary.labels)[column.codes]
    if times is None:
        # The file may be sorted by this very column, so it takes many values of a few rows each.
        codes, values = column.codes[present], len(column.dictionary)
        if values <= _MAX_WHOLE_NUMBERS or len(codes) > 30 * values:
            return False
    else:
        present &= times != NO_TIME
        codes = column.codes[present][np.argsort(times[present], kind="stable")]
    if len(codes) < 200 or len(np.unique(codes)) < 4:
        return False
    # A margin keeps the value that spans the middle out of it.
    earlier, later = codes[: len(codes) // 3], codes[len(codes) // 3 * 2 :]
    return bool(np.isin(later, earlier).mean() < _RECURRING)


def is_code(name: str, numbers: Numbers, column: Column, others: Sequence[Codes], rows: Ints) -> bool:
    """Whether whole numbers name things. `others` are the other columns, in these `rows`.

    A code shows a tie value by value that its bins hide. A measurement shows a tie through its bins that
    it loses when its values are dealt into bins at random.
    """
    if not numbers.are_whole or np.nanmin(numbers.values) < -1:
        return False
    if numbers.has_leading_zeros:
        return True
    codes = column.codes[rows]
    binned = bin_by_edges(numbers.values[rows], edges_of(numbers.values)).codes
    dealt = np.random.default_rng(0).integers(BINS, size=len(column.dictionary))[codes]
    # Which rows are missing is the same in every reading, and says nothing of order.
    dealt = np.where(np.isnan(numbers.values[rows]), BINS, dealt)
    by_value = by_order = 0.0
    for other in others:
        in_bins = excess(binned, other)
        by_value = max(by_value, excess(codes, other) - in_bins)
        by_order = max(by_order, in_bins - excess(dealt, other))
    likeness = clues.code_likeness(name)
    # The key of a table that is joined in determines its columns, and real keys are often issued in runs.
    if name.lower().endswith("id") and likeness > 0:
        return True
    return by_value - by_order + _WEIGHT_OF_A_NAME * likeness > _CLEARLY


def edges_of(numbers: Floats) -> tuple[float, ...]:
    """Quantiles, in as few digits as keep each in its place."""
    ordered = np.sort(numbers[np.isfinite(numbers)])
    # What subtraction leaves of zero, such as 1e-16, deserves no bin.
    ordered[np.abs(ordered) < 1e-12 * np.quantile(np.abs(ordered), 0.99)] = 0
    exact = np.unique(ordered[len(ordered) * np.arange(1, BINS) // BINS])
    if exact[0] == ordered[0]:
        # The least value fills a bin by itself, as zero often does.
        exact = np.unique([*exact[1:], *ordered[ordered > ordered[0]][:1]])
    for digits in range(2, 17):
        short = np.array([float(f"{edge:.{digits}g}") for edge in exact])
        moved = np.abs(np.searchsorted(ordered, short) - np.searchsorted(ordered, exact))
        if len(np.unique(short)) == len(short) and moved.max(initial=0) <= len(ordered) / 50:
            return tuple(short.tolist())
    return tuple(exact.tolist())


def read_as(column: Column, name: str, bins: Mapping[str, tuple[float, ...]]) -> Column:
    """The column as its monitors will see it."""
    if name not in bins:
        return column
    return bin_by_edges(to_numbers(column.dictionary.labels)[0][column.codes], bins[name])
