"""A read-only view of the contingency table behind an estimator, whole or sampled."""

from dataclasses import dataclass

import pyarrow as pa

from indep_agent.data.columns import Floats, Hashes, Ints


@dataclass(frozen=True)
class Marginal:
    """The values of one column that the estimator holds. Common values are always among them."""

    hashes: Hashes
    # Null for the missing value. A label that did not fit the budget reads "#" and the hash in hex.
    labels: pa.StringArray
    counts: Floats
    # The chance that each value is held; 1 for all of them until the column overflows.
    inclusion: Floats


@dataclass(frozen=True)
class Table:
    """Cells with a positive count. A sum of `counts / inclusion` estimates that sum over all cells."""

    count: int
    exact: bool
    marginals: tuple[Marginal, ...]
    # One row a cell, one column a marginal: the position of the value there, or -1 if it is not held.
    cells: Ints
    counts: Floats
    # Cells are drawn independently of each other, with these chances.
    inclusion: Floats
