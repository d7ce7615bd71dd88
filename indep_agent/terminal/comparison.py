"""What `compare` prints: the incidents, and then a line for each column."""

import sys
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from indep_agent.errors import printable
from indep_agent.incidents.record import IncidentEvent
from indep_agent.monitoring.coverage import compared_fields, describe_comparison
from indep_agent.monitoring.phrases import percent
from indep_agent.monitoring.record import EstimateRecord

_MOST_COLUMNS = 30
_LEGEND = (
    "score: the evidence of a change, over its limit. Over 1 with no incident, it follows from another.\n"
    "sees: a change to this share of the records is sure to show. Most faults show at a fraction of it."
)


def print_comparison(record: EstimateRecord, incidents: Sequence[IncidentEvent]) -> None:
    """The columns that differ most come first."""
    console = Console(highlight=False, markup=False, emoji=False, width=None if sys.stdout.isatty() else 1000)
    console.print(Text(describe_comparison(record, len(incidents)), "bold"), soft_wrap=True)
    for incident in incidents:
        console.print(
            Text.assemble(("INCIDENT", "bold red"), f" {printable(incident.message)}"), soft_wrap=True
        )
    table = Table("column", "type", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("missing", "was", "score", "sees"):
        table.add_column(heading, justify="right")
    fields = compared_fields(record)
    for each in fields[:_MOST_COLUMNS]:
        figures = (
            percent(each.missing),
            percent(each.usual_missing or 0),
            f"{each.score:.2f}",
            percent(each.detectable or 1),
        )
        style = "red" if each.name in (record.firing_fields or ()) else ""
        table.add_row(Text(printable(each.name)), each.type or "-", *figures, style=style)
    more = (
        f"\n{len(fields) - _MOST_COLUMNS:,} more columns score lower." if len(fields) > _MOST_COLUMNS else ""
    )
    console.print("", table, Text(f"{more}\n{_LEGEND}", "dim"), sep="\n")
