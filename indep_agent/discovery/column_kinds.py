"""A first look at a file for `discover`: a bounded sample of its rows, and what each column holds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from indep_agent.data.bins import bin_by_edges
from indep_agent.data.columns import Column, Floats, Ints
from indep_agent.data.values import to_column
from indep_agent.errors import InputError
from indep_agent.records.files import FileOptions
from indep_agent.records.numbers import is_present, to_numbers
from indep_agent.records.times import NO_TIME, to_times
from indep_agent.units import parse_instant

MAX_ROWS = 500_000
MAX_BYTES = 128 * 2**20
BINS = 8

_MAX_FRACTIONS = 20
# Whole numbers are often codes, whose order means nothing.
_MAX_WHOLE_NUMBERS = 100
_UNIQUE_SHARE = 0.8
_NEARLY_ALL = 0.99
_MIN_ROWS_TO_LOOK_UNIQUE = 20
_TIME_WORDS = ("time", "date", "stamp", "epoch")
_PLAUSIBLE_TIMES = (parse_instant("1990-01-01"), parse_instant("2100-01-01"))


@dataclass
class Survey:
    rows_in_file: int
    columns: dict[str, Column] = field(default_factory=dict)
    bins: dict[str, tuple[float, ...]] = field(default_factory=dict)
    # The distinct values of each column that holds times. Those columns are not compared.
    times: dict[str, Ints] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def survey(pieces: Iterable[Mapping[str, pa.Array]], options: FileOptions) -> Survey:
    sample, rows_in_file = _sample(pieces, options)
    found = Survey(rows_in_file)
    if len(sample) < rows_in_file:
        found.notes.append(f"Looked at a random {len(sample):,} of the {rows_in_file:,} rows.")
    left_out = {
        name: _classify(name, sample[name].combine_chunks(), options, found) for name in sample.column_names
    }
    if found.bins:
        found.notes.append(f"Cut into up to {BINS} bins of about equal size: {', '.join(found.bins)}.")
    if reasons := [f"{name} ({reason})" for name, reason in left_out.items() if reason]:
        found.notes.append(f"Left out: {', '.join(reasons)}.")
    return found


def _sample(pieces: Iterable[Mapping[str, pa.Array]], options: FileOptions) -> tuple[pa.Table, int]:
    """Labels of a uniform sample. Each row draws a number, and the bar falls when too many are under it."""
    random = np.random.default_rng(0)
    kept: list[tuple[pa.Table, Floats]] = []
    bar, rows_in_file, rows, size = 1.0, 0, 0, 0
    for piece in pieces:
        columns = {name: to_column(array, null_values=options.null_values) for name, array in piece.items()}
        draws = random.random(len(next(iter(columns.values()), ())))
        under = draws < bar
        table = pa.table(
            {name: each.dictionary.labels.take(each.codes[under]) for name, each in columns.items()}
        )
        kept.append((table, draws[under]))
        rows_in_file, rows, size = rows_in_file + len(draws), rows + len(table), size + table.nbytes
        while rows > MAX_ROWS or size > MAX_BYTES:
            bar *= 0.8
            table, draws = pa.concat_tables([each for each, _ in kept]), np.concatenate([d for _, d in kept])
            table = table.filter(draws < bar).combine_chunks()
            kept, rows, size = [(table, draws[draws < bar])], len(table), table.nbytes
    if not rows:
        raise InputError("The file has no rows to look at.")
    return pa.concat_tables([table for table, _ in kept]), rows_in_file


def _classify(name: str, labels: pa.StringArray, options: FileOptions, found: Survey) -> str | None:
    """Add the column to the survey, or say why it is left out."""
    column = Column.of_labels(labels)
    distinct = column.dictionary.labels
    if len(distinct) == 1:
        return "constant"
    numbers, not_numbers = to_numbers(distinct)
    numeric = not not_numbers.any()
    if not numeric or name.lower().endswith(("_at", "_ts")) or name == "ts" or _has_time_word(name):
        present = is_present(distinct)
        times = to_times(distinct, options.time_format, options.time_zone)[present]
        earliest, latest = _PLAUSIBLE_TIMES
        plausible = ((times > earliest) & (times < latest)) if numeric else times != NO_TIME
        if len(times) and plausible.all():
            # A record without a time would be rejected, so such a column cannot be the topology's.
            if present[column.codes].mean() >= _NEARLY_ALL:
                found.times[name] = times
            return "a time"
    finite = numbers[np.isfinite(numbers)]
    if numeric and len(finite) > (_MAX_FRACTIONS if (finite % 1).any() else _MAX_WHOLE_NUMBERS):
        if len(finite) == len(labels) == np.ptp(finite) + 1:
            return "a row number"
        numbers = numbers[column.codes]
        found.bins[name] = _edges(numbers[np.isfinite(numbers)])
        column = bin_by_edges(numbers, found.bins[name])
    elif len(labels) >= _MIN_ROWS_TO_LOOK_UNIQUE and len(distinct) >= _UNIQUE_SHARE * len(labels):
        return "unique"
    found.columns[name] = column
    return None


def _has_time_word(name: str) -> bool:
    return any(word in name.lower() for word in _TIME_WORDS)


def _edges(numbers: Floats) -> tuple[float, ...]:
    """Quantiles, in as few digits as keep each in its place."""
    ordered = np.sort(numbers)
    exact = np.unique(ordered[len(ordered) * np.arange(1, BINS) // BINS])
    if exact[0] == ordered[0]:
        # The least value fills a bin by itself, as zero often does.
        exact = np.unique([*exact[1:], ordered[ordered > ordered[0]][0]])
    for digits in range(2, 17):
        short = np.array([float(f"{edge:.{digits}g}") for edge in exact])
        moved = np.abs(np.searchsorted(ordered, short) - np.searchsorted(ordered, exact))
        if len(np.unique(short)) == len(short) and moved.max() <= len(ordered) / 50:
            return tuple(short.tolist())
    return tuple(exact.tolist())
