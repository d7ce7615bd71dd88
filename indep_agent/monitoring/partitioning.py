"""Splitting a batch into the rows of each pane and segment."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from indep_agent.data.columns import Codes
from indep_agent.data.rows import Rows
from indep_agent.data.time_grid import TimeGrid


def by_pane(rows: Rows, grid: TimeGrid | None) -> Iterator[tuple[int, Rows]]:
    """Each pane that the rows fall in, with its rows."""
    if grid is None:
        yield 0, rows
        return
    assert rows.times is not None
    first, last = grid.pane_of(int(rows.times.min())), grid.pane_of(int(rows.times.max()))
    if first == last:
        yield first, rows
        return
    for offset, members in _groups(grid.panes_of(rows.times) - first, last - first):
        yield first + offset, rows[members]


def by_segment(rows: Rows, admit: Callable[[str | None], str]) -> Iterator[tuple[str, Rows]]:
    """Each segment that the rows fall in, with its rows.

    `admit` names each label's segment. It is asked in order of first appearance, whatever the batching.
    """
    assert rows.segment is not None
    codes, labels = rows.segment.codes, rows.segment.dictionary.labels
    first_row = np.full(len(labels), len(codes))
    np.minimum.at(first_row, codes, np.arange(len(codes)))
    used = np.argsort(first_row)[: np.count_nonzero(first_row < len(codes))]
    numbers: dict[str, int] = {}
    number_of_code = np.zeros(len(labels), np.int64)
    number_of_code[used] = [
        numbers.setdefault(admit(label), len(numbers)) for label in labels.take(used).to_pylist()
    ]
    names = list(numbers)
    for number, members in _groups(number_of_code[codes], len(names)):
        yield names[number], rows[members]


def _groups(keys: Codes, highest: int) -> Iterator[tuple[int, Codes | slice]]:
    order = None
    if (keys[1:] < keys[:-1]).any():
        # numpy sorts 16-bit keys by radix, in linear time.
        order = np.argsort(keys.astype(np.uint16) if highest < 2**16 else keys, kind="stable")
        keys = keys[order]
    bounds = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)]
    for start, stop in pairwise(bounds):
        yield int(keys[start]), slice(start, stop) if order is None else order[start:stop]
