"""Everything that one pane of a `fields` monitor holds."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from indep_agent.data.columns import Column, Ints
from indep_agent.data.record_fields import select_fields
from indep_agent.errors import InputError
from indep_agent.sketches.base import Estimate, Estimator
from indep_agent.sketches.fields import stored
from indep_agent.sketches.fields.coded_rows import CodedRows
from indep_agent.sketches.fields.labels import MAX_LABELS, Labels
from indep_agent.sketches.fields.pair_table import PairTable, combined
from indep_agent.sketches.fields.repeats import IdSample
from indep_agent.units import KIB, MIB

DEFAULT_MEMORY, MIN_MEMORY, MAX_MEMORY = 4 * MIB, 64 * KIB, 256 * MIB
# Rows wait uncounted up to this size, or in this many pieces. A few rows are smaller than their table.
_WAITING_BYTES, _WAITING_PIECES = MIB, 64


@dataclass(frozen=True)
class Step:
    """The records of one stretch of a pane, as tables and as rows that wait to be counted."""

    parts: tuple[PairTable | CodedRows, ...] = ()
    ids: IdSample = field(default_factory=IdSample)

    @property
    def count(self) -> int:
        """The sum of the weights."""
        return int(sum(part.total for part in self.parts))


class FieldsPortion(NamedTuple):
    """One pane's records of a batch."""

    steps: Mapping[int, Step]
    labels: Labels
    left_out: Mapping[str, str]
    # The number of rows, and the sum of their weights without the signs.
    rows: int
    gross: float


NO_RECORDS = FieldsPortion({}, Labels(), {}, 0, 0)


class FieldsSketch(Estimator):
    """Counts each field of some records, and each pair of fields.

    The records are held by *step*, a numbered stretch of the pane's time, so that the start of an open
    window can be judged by itself. `memory` is about the size of one table.
    """

    name = "fields"
    k = 0

    def __init__(self, memory: int | None = None) -> None:
        self.memory = DEFAULT_MEMORY if memory is None else memory
        if not MIN_MEMORY <= self.memory <= MAX_MEMORY:
            raise InputError("With 'fields', 'memory' must be from 64KiB to 256MiB.")
        self.count = 0
        self.steps: dict[int, Step] = {}
        self.labels = Labels()
        self.left_out: dict[str, str] = {}

    @property
    def resident_bytes(self) -> int:
        parts = sum(part.nbytes for step in self.steps.values() for part in step.parts)
        return parts + self.labels.texts.nbytes + 24 * len(self.labels.keys)

    @property
    def names(self) -> list[str]:
        """The fields that it watches."""
        held = {name for step in self.steps.values() for part in step.parts for name in part.names}
        return select_fields(held, self.left_out)[0]

    def update(self, columns: Sequence[Column], weights: Ints | None = None) -> None:
        raise TypeError("A sketch of fields takes whole records, through `add_records`.")

    def add_records(self, portion: FieldsPortion) -> None:
        """Add its share of a batch."""
        self._absorb(portion.steps, portion.labels, portion.left_out)

    def merge(self, other: Self) -> None:
        if other.memory != self.memory:
            raise InputError("Sketches of different sizes cannot be merged.")
        self._absorb(other.steps, other.labels, other.left_out)

    def copy(self) -> Self:
        return self.between(-1, math.inf)

    def between(self, first: int, stop: float) -> Self:
        """A sketch of the steps from `first` up to, but not including, `stop`. It has all of the labels."""
        part = type(self)(self.memory)
        part.steps = {number: step for number, step in self.steps.items() if first <= number < stop}
        part.count = sum(step.count for step in part.steps.values())
        part.labels, part.left_out = self.labels, self.left_out
        return part

    def join_steps(self, stop: int) -> None:
        """Make one step of those before `stop`, to save room."""
        if len(numbers := sorted(number for number in self.steps if number < stop)) > 1:
            self.steps[numbers[0]] = _sum(self.steps.pop(number) for number in numbers)
            self._count_waiting()

    def table_and_left_out(self) -> tuple[PairTable, dict[str, str]]:
        """The counts of all its records, and why any fields are not among them."""
        parts = [part for step in self.steps.values() for part in step.parts]
        return combined(parts, math.isqrt(self.memory // 4), self.left_out)

    def ids(self) -> IdSample:
        """The sample of the `unique` field."""
        return IdSample.merged([step.ids for step in self.steps.values()])

    def estimate(self) -> Estimate:
        """Only the count. The figures of the pairs are worked out from the table, by the monitor's signal."""
        return Estimate(
            count=self.count,
            estimator="sketch",
            metric="tv",
            distance=None,
            lower=None,
            upper=None,
            exact=True,
            state_bytes=0,
        )

    def to_payload(self) -> bytes:
        steps = [(number, list(step.parts), step.ids) for number, step in sorted(self.steps.items())]
        return stored.pack(self.memory, steps, self.labels, self.left_out)

    @classmethod
    def from_payload(cls, payload: bytes) -> Self:
        memory, steps, labels, left_out = stored.unpack(payload)
        sketch = cls(memory)
        sketch.steps = {number: Step(tuple(parts), ids) for number, parts, ids in steps}
        sketch.count = sum(step.count for step in sketch.steps.values())
        sketch.labels, sketch.left_out = labels, left_out
        return sketch

    def _absorb(self, steps: Mapping[int, Step], labels: Labels, left_out: Mapping[str, str]) -> None:
        for number, step in steps.items():
            self.steps[number] = _sum([self.steps[number], step]) if number in self.steps else step
            self.count += step.count
        self.labels = Labels.merged([self.labels, labels], max(MAX_LABELS, math.isqrt(self.memory)))
        if left_out.keys() - self.left_out.keys():
            self.left_out = select_fields((), {**self.left_out, **left_out})[1]
        self._count_waiting()

    def _count_waiting(self) -> None:
        """Make one table of each step that has several, and of those with most rows until few enough wait."""
        sizes = {
            number: sum(part.nbytes for part in step.parts if isinstance(part, CodedRows))
            for number, step in self.steps.items()
        }
        for number in sorted(sizes, key=lambda number: -sizes[number]):
            parts = self.steps[number].parts
            tables = sum(isinstance(part, PairTable) for part in parts)
            if sum(sizes.values()) > _WAITING_BYTES or len(parts) > _WAITING_PIECES or tables > 1:
                table, self.left_out = combined(parts, math.isqrt(self.memory // 4), self.left_out)
                self.steps[number], sizes[number] = replace(self.steps[number], parts=(table,)), 0


def _sum(steps: Iterable[Step]) -> Step:
    steps = list(steps)
    return Step(tuple(part for step in steps for part in step.parts), IdSample.merged([s.ids for s in steps]))
