"""What the three estimators share. Their state is integer counters, so merging and deleting are exact."""

import struct
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np

from indep_agent.data.columns import Column, Ints
from indep_agent.errors import InputError, StoredFormatError
from indep_agent.sketches.base import MAX_COLUMNS, MIN_COLUMNS, Estimate, Estimator
from indep_agent.sketches.envelope import OVERHEAD
from indep_agent.sketches.paper.cells import aggregate
from indep_agent.sketches.paper.implicit import Norms, NormSketch
from indep_agent.sketches.paper.median import MedianOfRuns, allowed_run_failure
from indep_agent.sketches.paper.sizing import MAX_MEMORY, Ladder, Size, choose_size

# Version, k, runs, seed, count (128 bits). The dimensions follow as 32-bit words, then the counters.
# Version 2 has two more dimensions for each column but the last.
_HEADER = struct.Struct("<BBHQ16s")
_INTERVAL_FAILURE = 0.05


@dataclass(frozen=True)
class Reading:
    """A distance with its interval, or the warning that says why there is none."""

    distance: float | None = None
    lower: float | None = None
    upper: float | None = None
    warnings: tuple[str, ...] = ()


class LinearEstimator(Estimator):
    """An estimator whose state is the counters of some independent runs of one linear sketch."""

    metric: ClassVar[Literal["tv", "l2"]]
    ladder: ClassVar[Ladder]
    # Any change to the hashes, the variables, or the order or meaning of the counters needs a new version.
    newest_version: ClassVar[int] = 1

    def __init__(self, k: int, seed: int, size: Size) -> None:
        self.k = k
        self.seed = seed
        self.size = size
        self.count = 0
        self._sketch = MedianOfRuns(self._new_run, seed, size.runs)
        self._counters = self._sketch.counters()

    @abstractmethod
    def _new_run(self, seed: int) -> NormSketch: ...

    @abstractmethod
    def _interpret(self, norms: Norms, run_failure: float) -> Reading:
        """The distance, in an interval that one run misses with a chance of `run_failure`."""

    @property
    @abstractmethod
    def max_count(self) -> int:
        """The net weight beyond which its counters overflow."""

    @classmethod
    def sized(
        cls, k: int, *, memory: int | None, seed: int, epsilon: float | None, delta: float | None
    ) -> Self:
        """An empty estimator of the size that the settings ask for."""
        return cls(k, seed, choose_size(cls.ladder, k, cls._fixed_bytes(k, 1), memory, epsilon, delta))

    @classmethod
    def _fixed_bytes(cls, k: int, version: int) -> int:
        return OVERHEAD + _HEADER.size + cls._dimensions_format(k, version).size

    @classmethod
    def _dimensions_format(cls, k: int, version: int) -> struct.Struct:
        words = len(cls.ladder.dimensions(MIN_COLUMNS, cls.ladder.first_step))
        return struct.Struct(f"<{words + (2 * max(k - 1, 0) if version > 1 else 0)}I")

    @property
    def _version(self) -> int:
        """The oldest version that can hold it."""
        return (
            1
            if len(self.size.dimensions) == len(self.ladder.dimensions(self.k, self.ladder.first_step))
            else 2
        )

    def update(self, columns: Sequence[Column], weights: Ints | None = None) -> None:
        if len(columns) != self.k:
            raise InputError(f"This sketch takes {self.k} columns, not {len(columns)}.")
        weights = np.ones(len(columns[0]), np.int64) if weights is None else weights.astype(np.int64)
        if any(len(column) != len(weights) for column in columns):
            raise InputError("Columns and weights must be of one length.")
        for cells in aggregate(columns, weights):
            self._sketch.update(cells)
        # In two halves, so that the count stays exact where a 64-bit sum would wrap.
        self.count += (int((weights >> 32).sum()) << 32) + int((weights & 0xFFFFFFFF).sum())

    def merge(self, other: Self) -> None:
        if type(other) is not type(self):
            raise InputError(f"Cannot merge a {other.name!r} estimator into a {self.name!r} one.")
        for what, mine, theirs in (("numbers of columns", self.k, other.k), ("seeds", self.seed, other.seed)):
            if mine != theirs:
                raise InputError(f"Cannot merge sketches with different {what}: {mine} and {theirs}.")
        if self.size != other.size:
            raise InputError(
                "Cannot merge sketches of different sizes: memory, epsilon and delta must match."
            )
        for counters, others in zip(self._counters, other._counters, strict=True):
            counters.add(others.addresses, others.rows)
        self.count += other.count

    def copy(self) -> Self:
        twin = type(self)(self.k, self.seed, self.size)
        twin.merge(self)
        return twin

    @property
    def resident_bytes(self) -> int:
        return sum(counters.state_bytes for counters in self._counters)

    def estimate(self) -> Estimate:
        reading = self._read()
        return Estimate(
            count=self.count,
            estimator=self.name,
            metric=self.metric,
            distance=reading.distance,
            lower=reading.lower,
            upper=reading.upper,
            exact=False,
            state_bytes=self._fixed_bytes(self.k, self._version) + self.resident_bytes,
            warnings=reading.warnings,
        )

    def _read(self) -> Reading:
        if self.count == 0:
            return Reading()
        if self.count < 0:
            return Reading(warnings=("More was deleted than was added, so there is no distance.",))
        if self.count > self.max_count:
            warning = (
                f"The net weight is over the {self.max_count:,} that this estimator's counters hold. "
                "Use smaller weights, a shorter window or the default sketch."
            )
            return Reading(warnings=(warning,))
        run_failure = allowed_run_failure(self.size.runs, _INTERVAL_FAILURE)
        return self._interpret(self._sketch.norms(self.count, ()), run_failure)

    def to_payload(self) -> bytes:
        count = self.count.to_bytes(16, "little", signed=True)
        header = _HEADER.pack(self._version, self.k, self.size.runs, self.seed, count)
        dimensions = self._dimensions_format(self.k, self._version).pack(*self.size.dimensions)
        return b"".join([header, dimensions, *(counters.to_bytes() for counters in self._counters)])

    @classmethod
    def from_payload(cls, payload: bytes) -> Self:
        if not (payload and 1 <= payload[0] <= cls.newest_version):
            raise StoredFormatError(f"The stored {cls.name} sketch is damaged, or is from a newer release.")
        try:
            version, k, runs, seed, count = _HEADER.unpack_from(payload)
            dimensions_format = cls._dimensions_format(k, version)
            dimensions = dimensions_format.unpack_from(payload, _HEADER.size)
        except struct.error:
            raise StoredFormatError("The stored sketch is damaged: its header is cut short.") from None
        if not (
            MIN_COLUMNS <= k <= MAX_COLUMNS
            and runs % 2
            and all(dimensions)
            and runs * cls.ladder.run_bytes(k, dimensions) <= MAX_MEMORY
        ):
            raise StoredFormatError("The stored sketch is damaged: no sketch has its size.")
        estimator = cls(k, seed, Size(runs, dimensions))
        estimator.count = int.from_bytes(count, "little", signed=True)
        rest = memoryview(payload)[_HEADER.size + dimensions_format.size :]
        for counters in estimator._counters:
            rest = counters.restore(rest)
        if rest:
            raise StoredFormatError("The stored sketch is damaged: bytes follow its counters.")
        return estimator
