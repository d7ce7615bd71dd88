"""What one monitor sees of a batch of records."""

from dataclasses import dataclass

from indep_agent.data.columns import Codes, Column, Floats, Ints, Mask
from indep_agent.data.record_fields import RecordFields


@dataclass(frozen=True, slots=True)
class Rows:
    """The columns of some rows, with each row's segment, time and weight."""

    # A column with quantile bins stays as numbers, NaN where missing: its edges are the monitor's state.
    # A `fields` monitor has only its `unique` column here, or none.
    columns: tuple[Column | Floats, ...]
    segment: Column | None = None
    # Epoch milliseconds. Needed only by a monitor with a window, and then only to the second.
    times: Ints | None = None
    # None stands for all ones. A negative weight deletes.
    weights: Ints | None = None
    # What a `fields` monitor watches. None for a monitor with `columns`.
    fields: RecordFields | None = None

    def __len__(self) -> int:
        return len(self.columns[0] if self.fields is None else self.fields)

    def __getitem__(self, rows: Codes | Mask | slice) -> "Rows":
        return Rows(
            tuple(column[rows] for column in self.columns),
            None if self.segment is None else self.segment[rows],
            None if self.times is None else self.times[rows],
            None if self.weights is None else self.weights[rows],
            None if self.fields is None else self.fields[rows],
        )
