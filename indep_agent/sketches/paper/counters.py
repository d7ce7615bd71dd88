"""Rows of integer counters that take memory only once touched. All stored state lives in these."""

import struct
from collections.abc import Mapping, Sequence

import numpy as np

from indep_agent.data.columns import Ints, Mask
from indep_agent.errors import StoredFormatError

_ROW_COUNT = struct.Struct("<I")
_ADDRESS = np.dtype("<u4")
_COUNTER = np.dtype("<i8")


def stored_bytes(rows: int, width: int) -> int:
    """The size of so many rows of counters when they are stored."""
    return _ROW_COUNT.size + rows * (_ADDRESS.itemsize + width * _COUNTER.itemsize)


class Counters:
    """`capacity` rows of `width` counters, added modulo 2^64, so that an overflow is undone by a deletion.

    Rows are kept in order of address and a row of zeros is dropped, so equal contents give equal bytes.
    """

    def __init__(self, capacity: int, width: int, axes: Mapping[int, int] | None = None) -> None:
        """`axes` has the number of parts of each column that an address is made of, the slowest first."""
        self.capacity = capacity
        self.axes = axes or {}
        self.width = width
        self.addresses = np.empty(0, np.int64)
        self.rows = np.empty((0, width), np.int64)

    def add(self, addresses: Ints, amounts: Ints) -> None:
        """Add a row of `amounts` at each address. Addresses are distinct and ascending."""
        positions, held = self._find(addresses)
        touched = self.rows[positions[held]] + amounts[held]
        self.rows[positions[held]] = touched
        emptied = positions[held][~touched.any(axis=1)]
        new = np.flatnonzero(~held)
        new = new[amounts[new].any(axis=1)]
        if len(new):
            self.addresses = np.insert(self.addresses, positions[new], addresses[new])
            self.rows = np.insert(self.rows, positions[new], amounts[new], axis=0)
        if len(emptied):
            emptied += np.searchsorted(positions[new], emptied, side="right")
            self.addresses = np.delete(self.addresses, emptied)
            self.rows = np.delete(self.rows, emptied, axis=0)

    def add_regrouped(self, finer: "Counters", parts: Sequence[Ints]) -> None:
        """Add counters that have more parts. For each column, `parts` has the part here of each of theirs."""
        addresses = finer.addresses
        if self.axes:
            own = zip(self.axes, np.unravel_index(addresses, tuple(finer.axes.values())), strict=True)
            addresses = np.ravel_multi_index([parts[j][part] for j, part in own], tuple(self.axes.values()))
        distinct, places = np.unique(addresses, return_inverse=True)
        amounts = np.zeros((len(distinct), self.width), np.int64)
        np.add.at(amounts, places, finer.rows)
        self.add(distinct, amounts)

    def read(self, addresses: Ints) -> Ints:
        """The row at each address, zeros where there is none."""
        positions, held = self._find(addresses)
        rows = np.zeros((len(addresses), self.width), np.int64)
        rows[held] = self.rows[positions[held]]
        return rows

    def _find(self, addresses: Ints) -> tuple[Ints, Mask]:
        positions = np.searchsorted(self.addresses, addresses)
        return positions, np.append(self.addresses, -1)[positions] == addresses

    @property
    def state_bytes(self) -> int:
        """The size of `to_bytes()`."""
        return stored_bytes(len(self.addresses), self.width)

    def to_bytes(self) -> bytes:
        """The number of rows, their addresses, then their counters."""
        rows = self.rows.astype(_COUNTER, copy=False)
        return _ROW_COUNT.pack(len(rows)) + self.addresses.astype(_ADDRESS).tobytes() + rows.tobytes()

    def restore(self, stored: memoryview) -> memoryview:
        """Take its rows from the front of `stored`, and return the rest."""
        count = int.from_bytes(stored[: _ROW_COUNT.size], "little")
        if len(stored) < stored_bytes(count, self.width):
            raise StoredFormatError("The stored sketch is damaged: its counters are cut short.")
        stored = stored[_ROW_COUNT.size :]
        addresses = np.frombuffer(stored, _ADDRESS, count).astype(np.int64)
        if (np.diff(addresses, append=self.capacity) <= 0).any():
            raise StoredFormatError("The stored sketch is damaged: its counters are out of place.")
        stored = stored[count * _ADDRESS.itemsize :]
        self.addresses = addresses
        self.rows = (
            np.frombuffer(stored, _COUNTER, count * self.width).astype(np.int64).reshape(-1, self.width)
        )
        return stored[self.rows.nbytes :]
