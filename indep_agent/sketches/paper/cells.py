"""A batch with its repeated rows added up, which is all that a linear sketch needs of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from indep_agent.data.columns import Column, Hashes, Ints
from indep_agent.sketches.grouping import sum_by

# Bounds the scratch arrays of an update, however large the batch.
_CELLS_AT_A_TIME = 2**16


@dataclass(frozen=True)
class Values:
    """The distinct values of one column."""

    keys: Hashes
    weights: Ints
    # For each cell, the position of its value.
    of_cell: Ints


@dataclass(frozen=True)
class Cells:
    """Distinct combinations of values, each with its total weight."""

    columns: tuple[Values, ...]
    weights: Ints


def aggregate(columns: Sequence[Column], weights: Ints) -> Iterator[Cells]:
    """The batch's distinct cells, in pieces that each hold a run of the last column's values."""
    cell_of_row = np.zeros(len(weights), np.int64)
    for column in reversed(columns):
        distinct, cell_of_row = np.unique(
            cell_of_row * len(column.dictionary) + column.codes, return_inverse=True
        )
    totals = sum_by(cell_of_row, weights, len(distinct))
    example_row = np.empty(len(distinct), np.int64)
    example_row[cell_of_row] = np.arange(len(weights))
    for start in range(0, len(distinct), _CELLS_AT_A_TIME):
        piece = slice(start, start + _CELLS_AT_A_TIME)
        values = tuple(_values(column[example_row[piece]], totals[piece]) for column in columns)
        yield Cells(values, totals[piece])


def _values(column: Column, weights: Ints) -> Values:
    codes, of_cell = np.unique(column.codes, return_inverse=True)
    return Values(column.dictionary.hashes[codes], sum_by(of_cell, weights, len(codes)), of_cell)
