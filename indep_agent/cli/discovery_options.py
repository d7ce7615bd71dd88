"""The flags that `discover` shares with `watch` or `scan`."""

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

from typer import Option

from indep_agent.cli.file_options import split_names
from indep_agent.errors import InputError, printable

if TYPE_CHECKING:
    from indep_agent.discovery import Choices

Columns = Annotated[str | None, Option("--columns", metavar="A,B,C", help="Look only at these columns.")]
Codes = Annotated[str | None, Option("--codes", metavar="A,B", help="Read these numbers as categories.")]
Measurements = Annotated[
    str | None, Option("--measurements", metavar="A,B", help="Cut these numbers into bins.")
]
Given = Annotated[
    str | None, Option("--given", metavar="COLUMN", help="Measure the tie that is left within its values.")
]
Unit = Annotated[
    str | None, Option("--unit", metavar="COLUMN", help="Records with one value of it are not independent.")
]
Time = Annotated[str | None, Option("--time", metavar="COLUMN", help="The event time. Detected.")]
Window = Annotated[str | None, Option("--window", metavar="1h", help="The monitors' window. Chosen to fit.")]


def choices_of(
    columns: str | None, codes: str | None, measurements: str | None, time: str | None, window: str | None
) -> "Choices":
    """What the flags decide."""
    from indep_agent.discovery import Choices
    from indep_agent.topology.monitor import check_window
    from indep_agent.units import parse_duration

    def names(listed: str | None) -> list[str]:
        return [] if listed is None else list(dict.fromkeys(split_names(listed)))

    try:
        check_window(None if window is None else parse_duration(window))
    except InputError as error:
        raise InputError(f"--window: {error}") from None
    return Choices(
        columns=names(columns) or None,
        codes=names(codes),
        measurements=names(measurements),
        time=time,
        window=window,
    )


def tell(notes: Iterable[str]) -> None:
    """Print notes to standard error."""
    for note in notes:
        print(printable(note), file=sys.stderr)
