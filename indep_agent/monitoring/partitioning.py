"""Splitting a batch into the rows of each segment and pane, in a few operations however many there are."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from indep_agent.data.columns import Codes, Column, Dictionary, Ints, Mask
from indep_agent.data.rows import Rows
from indep_agent.data.runs import Runs
from indep_agent.data.time_grid import TimeGrid
from indep_agent.sketches.base import TEXT_PER_ROW, Portion
from indep_agent.sketches.fields.batch import CodedBatch
from indep_agent.sketches.fields.sketch import FieldsPortion
from indep_agent.sketches.grouping import ranked, split_keys, sum_by
from indep_agent.topology import Monitor
from indep_agent.units import KIB

# Dictionaries up to this size are shared by the portions of a batch.
_LIGHT_BYTES = 64 * KIB

T = TypeVar("T")


class Workings:
    """What has been worked out from one batch's arrays. Monitors that share arrays then share that work."""

    def __init__(self) -> None:
        # The arguments are kept, so that their identities are not used again.
        self._results: dict[tuple[object, ...], tuple[Any, tuple[object, ...]]] = {}

    def of(self, work: Callable[..., T], *arguments: object) -> T:
        """What `work` gives for the very same arguments."""
        key = (work, *(each if isinstance(each, int) else (id(each),) for each in arguments))
        if key not in self._results:
            self._results[key] = work(*arguments), arguments
        return self._results[key][0]


class Share(NamedTuple):
    """The rows that a batch has for one pane of one segment."""

    segment: str | None
    pane: int
    # The time of the earliest, if there are windows.
    earliest: int | None
    portion: Portion | FieldsPortion


class Seating(NamedTuple):
    """The segment of each row, as a place in a list of names."""

    names: Sequence[str]
    places: Ints


class _Slots(NamedTuple):
    """The pairs of a segment and a pane that a batch has rows for, in order."""

    # Each row's slot. None if there is only one.
    numbers: Codes | None
    segments: list[int]
    panes: list[int]
    earliest: Sequence[int | None]
    rows: Ints


def rows_since(rows: Rows, start: int, workings: Workings) -> tuple[Rows, Ints | None]:
    """The rows from an event time on, and the times of the others if there are any."""
    if (cut := workings.of(_cut, rows.times, start)) is None:
        return rows, None
    is_kept, earlier = cut

    def kept(array: Any) -> Any:
        return None if array is None else workings.of(_taken, array, is_kept)

    others = map(kept, (rows.segment, rows.times, rows.weights, rows.fields))
    return Rows(tuple(map(kept, rows.columns)), *others), earlier


def seat(segment: Column, admit: Callable[[str | None], str]) -> Seating:
    """`admit` names each label's segment. It is asked in order of first appearance, whatever the batching."""
    codes, labels = segment.codes, segment.dictionary.labels
    first_row = np.full(len(labels), len(codes))
    np.minimum.at(first_row, codes, np.arange(len(codes)))
    used = np.argsort(first_row)[: np.count_nonzero(first_row < len(codes))]
    places: dict[str, int] = {}
    place_of_code = np.zeros(len(labels), np.int64)
    place_of_code[used] = [
        places.setdefault(admit(label), len(places)) for label in labels.take(used).to_pylist()
    ]
    return Seating(list(places), place_of_code[codes])


def split(rows: Rows, seating: Seating | None, monitor: Monitor, workings: Workings) -> Iterator[Share]:
    """The share of each segment and pane. Every column must be binned."""
    grid = monitor.grid
    if seating is None:
        slots = workings.of(_slots, len(rows), None, rows.times if grid else None, grid)
    else:
        slots = _slots(len(rows), seating.places, rows.times, grid)
    portions: Iterator[Portion | FieldsPortion] = (
        _of_columns(rows, slots, workings) if rows.fields is None else _of_fields(rows, slots, monitor)
    )
    for at, portion in enumerate(portions):
        segment = None if seating is None else seating.names[slots.segments[at]]
        yield Share(segment, slots.panes[at], slots.earliest[at], portion)


def _of_fields(rows: Rows, slots: _Slots, monitor: Monitor) -> Iterator[FieldsPortion]:
    """Each slot's whole records, by their step of the pane."""
    assert rows.fields is not None
    numbers = np.zeros(len(rows), np.int64) if slots.numbers is None else slots.numbers.astype(np.int64)
    steps = np.zeros(len(rows), np.int64)
    if monitor.step_length and monitor.grid and rows.times is not None:
        starts = np.array(list(map(monitor.grid.start_of, slots.panes)))[numbers]
        steps = np.minimum((rows.times - starts) // monitor.step_length, monitor.steps - 1)
    order = np.argsort(numbers * monitor.steps + steps, kind="stable")
    unique = next((column for column in rows.columns if isinstance(column, Column)), None)
    ids = None if unique is None else unique.dictionary.hashes[unique.codes]
    batch = CodedBatch(rows.fields, rows.weights, ids)
    for own in Runs.of_lengths(slots.rows).slices():
        yield batch.portion(order[own], steps[order[own]])


def _of_columns(rows: Rows, slots: _Slots, workings: Workings) -> Iterator[Portion]:
    """Each slot's rows."""
    columns = [column for column in rows.columns if isinstance(column, Column)]
    dictionaries = [column.dictionary for column in columns]
    sizes = [len(slots.rows), *map(len, dictionaries)]
    weights: Ints | None
    if math.prod(sizes) <= len(rows):
        runs, codes, weights = _tabulated(slots, columns, rows.weights, sizes, workings)
    else:
        runs, codes, weights = Runs.of_lengths(slots.rows), [column.codes for column in columns], rows.weights
        if (order := workings.of(_order, slots.numbers)) is not None:
            codes, weights = [each[order] for each in codes], None if weights is None else weights[order]
    counts = slots.rows.tolist()
    nets, grosses = (counts, counts) if rows.weights is None else workings.of(_sums, slots, rows.weights)
    is_light = _is_light(dictionaries)
    for at, own in enumerate(runs.slices()):
        own_codes, own_weights = [each[own] for each in codes], None if weights is None else weights[own]
        yield Portion(dictionaries, own_codes, own_weights, counts[at], nets[at], grosses[at], is_light)


def _cut(times: Ints, start: int) -> tuple[Mask, Ints] | None:
    if times.min() >= start:
        return None
    is_kept = times >= start
    return is_kept, times[~is_kept]


def _taken(array: Any, rows: Mask) -> Any:
    return array[rows]


def _slots(count: int, segments: Ints | None, times: Ints | None, grid: TimeGrid | None) -> _Slots:
    first, width, keys = 0, 1, segments
    if grid is not None:
        assert times is not None
        earliest = int(times.min())
        first = grid.pane_of(earliest)
        width = grid.pane_of(int(times.max())) - first + 1
        if width > 1:
            keys = grid.panes_of(times) - first
            keys = keys if segments is None else keys + segments * width
    if keys is None:
        return _Slots(None, [0], [first], [None if grid is None else earliest], np.array([count]))
    members, numbers = ranked(keys, int(keys.max()) + 1)
    of_segments, of_panes = np.divmod(keys[members], width)
    starts: Sequence[int | None] = [None] * len(members)
    if grid is not None and times is not None:
        lowest = times[members]
        np.minimum.at(lowest, numbers, times)
        starts = lowest.tolist()
    rows = np.bincount(numbers)
    return _Slots(
        _narrowed(numbers, len(members)), of_segments.tolist(), (of_panes + first).tolist(), starts, rows
    )


def _tabulated(
    slots: _Slots, columns: Sequence[Column], weights: Ints | None, sizes: Sequence[int], workings: Workings
) -> tuple[Runs, list[Codes], Ints]:
    """A row for each cell that a slot has rows in, with their total weight."""
    span = math.prod(sizes)
    # In narrow integers the keys cost a tenth of what counting them does.
    keys = np.zeros(len(columns[0]), np.min_scalar_type(span))
    if slots.numbers is not None:
        keys += slots.numbers
    for column, size in zip(columns, sizes[1:], strict=True):
        keys *= size
        keys += workings.of(_narrowed, column.codes, size)
    counts = np.bincount(keys, minlength=span)
    used = counts.nonzero()[0]
    owners, *codes = split_keys(used, sizes)
    totals = counts if weights is None else sum_by(keys, weights, span)
    return Runs.of_owners(owners, sizes[0]), list(codes), totals[used]


def _narrowed(codes: Codes, size: int) -> Codes:
    return codes.astype(np.min_scalar_type(size), copy=False)


def _order(numbers: Codes | None) -> Ints | None:
    """What sorts the rows by slot, unless they are. numpy sorts 16-bit keys by radix, in linear time."""
    if numbers is None or not (numbers[1:] < numbers[:-1]).any():
        return None
    return np.argsort(numbers, kind="stable")


def _sums(slots: _Slots, weights: Ints) -> tuple[list[int], list[float]]:
    numbers = np.zeros(len(weights), np.uint8) if slots.numbers is None else slots.numbers
    gross = np.bincount(numbers, np.abs(weights, dtype=np.float64))
    return sum_by(numbers, weights, len(gross)).tolist(), gross.tolist()


def _is_light(dictionaries: Sequence[Dictionary]) -> bool:
    size = sum(len(each) * (8 + each.longest) for each in dictionaries)
    return size <= _LIGHT_BYTES and sum(each.longest for each in dictionaries) <= TEXT_PER_ROW
