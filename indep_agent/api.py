"""The public Python API: one sketch class over every estimator."""

import operator
from typing import Any, Self

import numpy as np

from indep_agent import sketches
from indep_agent.data.columns import Ints
from indep_agent.data.values import to_column
from indep_agent.errors import InputError
from indep_agent.sketches import Estimate, Estimator
from indep_agent.units import parse_size


class IndependenceSketch:
    """How far k columns are from independent, in one pass and bounded memory. Not thread-safe.

    >>> sketch = IndependenceSketch(2)
    >>> sketch.update(["card", "card", "cash", "cash"], ["web", "web", "shop", "shop"])
    >>> sketch.estimate().distance
    0.5

    `estimator` is `sketch`, `exact`, `tournament`, `product` or `l2`. `memory` bounds `to_bytes()`, as a
    number of bytes or as text such as "256KiB". `epsilon` and `delta` size the last three instead.
    """

    def __init__(
        self,
        k: int = 2,
        *,
        estimator: str = "sketch",
        memory: int | str | None = None,
        seed: int = 0,
        epsilon: float | None = None,
        delta: float | None = None,
    ) -> None:
        self._estimator = sketches.create(
            estimator,
            _whole_number("k", k),
            memory=None if memory is None else parse_size(memory),
            seed=_whole_number("seed", seed),
            epsilon=epsilon,
            delta=delta,
        )

    @property
    def k(self) -> int:
        """The number of columns."""
        return self._estimator.k

    @property
    def count(self) -> int:
        """The net weight of the records so far. It is always exact."""
        return self._estimator.count

    def update(self, *columns: Any, weights: Any = None) -> None:
        """Add records, given as k columns or as one pandas, polars or Arrow table of k columns.

        A column is a list, or a numpy, pandas, polars or Arrow array. `weights` is a whole number for
        each record, or one for all; a negative weight deletes. A call that raises has changed nothing.
        """
        if len(columns) == 1:
            columns = _columns_of(columns[0])
        if len(columns) != self.k:
            raise InputError(f"This sketch takes {self.k} columns, not {len(columns)}.")
        encoded = [to_column(column) for column in columns]
        lengths = [len(column) for column in encoded]
        if len(set(lengths)) > 1:
            raise InputError(f"The columns must be of one length, not {', '.join(map(str, lengths))}.")
        self._estimator.update(encoded, None if weights is None else _whole_weights(weights, lengths[0]))

    def merge(self, other: "IndependenceSketch") -> None:
        """Add the records of a sketch with the same settings, which is left as it was."""
        if not isinstance(other, IndependenceSketch):
            raise InputError(f"Can only merge another IndependenceSketch, not {type(other).__name__}.")
        self._estimator.merge(other._estimator)

    def estimate(self) -> Estimate:
        """The distance so far, with its interval and the other figures."""
        return self._estimator.estimate()

    def copy(self) -> Self:
        """A sketch with the same state, which goes on by itself."""
        return self._around(self._estimator.copy())

    __copy__ = copy

    def to_bytes(self) -> bytes:
        """The whole state, which later releases can read."""
        return sketches.dump(self._estimator)

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        """The sketch that `to_bytes` stored. Raises StoredFormatError if the bytes are damaged."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise InputError(f"from_bytes takes bytes, not {type(data).__name__}.")
        return cls._around(sketches.load(bytes(data)))

    def __repr__(self) -> str:
        return f"<IndependenceSketch k={self.k} estimator={self._estimator.name!r} count={self.count}>"

    @classmethod
    def _around(cls, estimator: Estimator) -> Self:
        sketch = object.__new__(cls)
        sketch._estimator = estimator
        return sketch


def _whole_number(name: str, value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}.") from None


def _columns_of(table: Any) -> tuple[Any, ...]:
    if hasattr(table, "num_columns"):
        return tuple(table.columns)
    if hasattr(table, "get_columns"):
        return tuple(table.get_columns())
    if hasattr(table, "iloc") and table.ndim == 2:
        return tuple(column for _, column in table.items())
    raise InputError("Pass each column as an argument of its own, or one pandas, polars or Arrow table.")


def _whole_weights(weights: Any, rows: int) -> Ints:
    numbers = np.asarray(weights)
    if numbers.shape not in ((), (rows,)):
        raise InputError(f"Give one weight, or one for each of the {rows:,} records, not {numbers.size:,}.")
    if numbers.dtype.kind not in "biuf" or not np.all(numbers == np.trunc(numbers)):
        raise InputError("Weights must be whole numbers, with none missing.")
    if np.any(np.abs(numbers, dtype=np.float64) > 2**53):
        raise InputError("A weight must lie between -2^53 and 2^53.")
    return np.broadcast_to(numbers, rows).astype(np.int64)
