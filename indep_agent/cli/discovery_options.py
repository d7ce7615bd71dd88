"""The flags and the steps that `discover` and `watch` share."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from indep_agent.cli.file_options import split_names
from indep_agent.errors import InputError

if TYPE_CHECKING:
    from indep_agent.discovery.sources import Source
    from indep_agent.discovery.survey import Choices, Survey
    from indep_agent.streaming.history.table import TopicTable

Columns = Annotated[str | None, Option("--columns", metavar="A,B,C", help="Look only at these columns.")]
Codes = Annotated[str | None, Option("--codes", metavar="A,B", help="Read these numbers as categories.")]
Measurements = Annotated[
    str | None, Option("--measurements", metavar="A,B", help="Cut these numbers into bins.")
]
Time = Annotated[str | None, Option("--time", metavar="COLUMN", help="The event time. Detected.")]
Window = Annotated[str | None, Option("--window", metavar="1h", help="The monitors' window. Chosen to fit.")]


def choices_of(
    columns: str | None, codes: str | None, measurements: str | None, time: str | None, window: str | None
) -> "Choices":
    """What the flags decide."""
    from indep_agent.discovery.survey import Choices
    from indep_agent.schema import validate
    from indep_agent.topology import Monitor

    def names(listed: str | None) -> list[str]:
        return [] if listed is None else list(dict.fromkeys(split_names(listed)))

    validate(Monitor, {"columns": ["a", "b"], "window": window}, "--window")
    return Choices(
        columns=names(columns) or None,
        codes=names(codes),
        measurements=names(measurements),
        time=time,
        window=window,
    )


def sample_topic(table: "TopicTable", choices: "Choices", *, whole: bool = False) -> "Source":
    """Sample a topic behind a progress bar."""
    from indep_agent.discovery.sources import from_topic
    from indep_agent.terminal.progress import ProgressDisplay

    with ProgressDisplay() as progress:
        return from_topic(table, choices.wanted, lambda share: progress("Reading", share), whole=whole)


def name_for_topic(topic: str) -> str:
    """The default name of the topology that watches a topic."""
    return f"{topic[:194]}-watch"


def require_two_columns(found: "Survey") -> None:
    """Refuse a sample in which there is no pair."""
    if len(found.columns) < 2:
        raise InputError("There is nothing to compare: that takes two columns whose values vary and repeat.")


def write_topology(
    path: Path, name: str, topic: str, found: "Survey", triples: dict[tuple[str, ...], float]
) -> list[str]:
    """Choose monitors, and write them to a new file. Returns lines on what they would have fired."""
    from indep_agent.discovery.selection import select
    from indep_agent.discovery.starting_topology import propose
    from indep_agent.terminal.progress import ProgressDisplay

    with ProgressDisplay() as progress:
        proposal = propose(
            name, topic, found, select(found, triples, lambda share: progress("Trying monitors", share))
        )
    tell(proposal.notes)
    try:
        with path.open("x", encoding="utf-8") as target:
            target.write(proposal.text)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    return proposal.outcome


def tell(notes: Iterable[str]) -> None:
    """Print notes to standard error."""
    from indep_agent.terminal import printable

    for note in notes:
        print(printable(note), file=sys.stderr)
