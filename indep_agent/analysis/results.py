"""What the Python functions return: lists of records that turn into data frames and draw themselves."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import msgspec
import pyarrow as pa

from indep_agent.analysis import notebook
from indep_agent.errors import printable
from indep_agent.incidents.record import IncidentEvent
from indep_agent.monitoring.coverage import compared_fields, describe_comparison
from indep_agent.monitoring.record import AlertEvent, EstimateRecord
from indep_agent.terminal import adjustment_lines, estimate_line

if TYPE_CHECKING:
    import pandas
    import polars

_ESTIMATES_PRINTED = 10

R = TypeVar("R", bound=msgspec.Struct)


class Records(list[R], Generic[R]):
    """A list of records of one kind. Each record's attributes are the fields that `--json` prints.

    `notes` holds sentences for a person on how they were found, if there is anything to say.
    """

    def __init__(self, records: Iterable[R], kind: type[R], notes: Sequence[str] = ()) -> None:
        super().__init__(records)
        self._kind, self.notes = kind, list(notes)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each record and a column for each field."""
        import pandas

        return pandas.DataFrame(self._columns())

    def to_polars(self) -> "polars.DataFrame":
        """A row for each record and a column for each field."""
        import polars

        return polars.DataFrame(self.to_arrow())

    def to_arrow(self) -> pa.Table:
        """A row for each record and a column for each field."""
        return pa.table(self._columns())

    def _columns(self) -> dict[str, list[Any]]:
        rows = msgspec.to_builtins(list(self))
        return {name: [row.get(name) for row in rows] for name in self._kind.__struct_fields__}

    def _repr_html_(self) -> str:
        return notebook.page(notebook.table(self), notebook.remarks(self.notes))


@dataclass(frozen=True, repr=False)
class Result:
    """What `scan` or `compare` found.

        result = indep_agent.compare("train.parquet", today)
        assert not result.incidents, result

    Its own data frame is that of the incidents for `compare`, and that of the estimates for `scan`.
    """

    estimates: Records[EstimateRecord]
    alerts: Records[AlertEvent]
    incidents: Records[IncidentEvent]
    # Sentences for a person: on records that were left out, how a reference was read, and the like.
    notes: list[str]
    _is_comparison: bool = False

    def to_pandas(self) -> "pandas.DataFrame":
        """The main records, as `Records.to_pandas` gives them."""
        return self._main.to_pandas()

    def to_polars(self) -> "polars.DataFrame":
        """The main records, as `Records.to_polars` gives them."""
        return self._main.to_polars()

    def to_arrow(self) -> pa.Table:
        """The main records, as `Records.to_arrow` gives them."""
        return self._main.to_arrow()

    def __repr__(self) -> str:
        messages = [f"- {printable(each.message)}" for each in self._latest]
        figures = [] if self._is_comparison else list(map(estimate_line, self.estimates[:_ESTIMATES_PRINTED]))
        return "\n".join([self._headline, *messages, *figures, *self._rates])

    def _repr_html_(self) -> str:
        figures = notebook.table(
            compared_fields(self.estimates[0]) if self._is_comparison else self.estimates
        )
        findings = notebook.findings(self._headline, self._latest)
        return notebook.page(findings, figures, notebook.remarks([*self._rates, *self.notes]))

    @property
    def _main(self) -> Records[Any]:
        return self.incidents if self._is_comparison else self.estimates

    @property
    def _latest(self) -> list[IncidentEvent]:
        """Each incident once, as it last was while it fired."""
        return list({event.id: event for event in self.incidents if event.status == "firing"}.values())

    @property
    def _rates(self) -> list[str]:
        """The sentences of `given` and `unit`, for estimates of the whole table."""
        whole = (each for each in self.estimates if (each.given or each.unit) and each.window_end is None)
        return [line for each in whole for line in adjustment_lines(each)]

    @property
    def _headline(self) -> str:
        if self._is_comparison:
            return describe_comparison(self.estimates[0], len(self.incidents))
        return f"Estimates: {len(self.estimates):,}. Incidents: {len(self._latest):,}."
