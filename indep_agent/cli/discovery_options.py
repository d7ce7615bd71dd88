"""The flags and the steps that `discover`, `watch` and `scan --topic` share."""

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
    from indep_agent.records.files import FileOptions
    from indep_agent.streaming.history.reader import History
    from indep_agent.topology import Topology

Topic = Annotated[
    str | None, Option("--topic", metavar="TOPIC", help="Read this topic's history, not a file.")
]
Since = Annotated[
    str | None, Option("--since", metavar="7d", help="Only records with a Kafka timestamp since then.")
]
Format = Annotated[
    str | None,
    Option(
        "--format",
        metavar="F",
        help="The topic's format, as in a topology: json, avro, debezium... Detected.",
    ),
]
Columns = Annotated[str | None, Option("--columns", metavar="A,B,C", help="Look only at these columns.")]
Codes = Annotated[str | None, Option("--codes", metavar="A,B", help="Read these numbers as categories.")]
Measurements = Annotated[
    str | None, Option("--measurements", metavar="A,B", help="Cut these numbers into bins.")
]
Time = Annotated[str | None, Option("--time", metavar="COLUMN", help="The event time. Detected.")]
Window = Annotated[str | None, Option("--window", metavar="1h", help="The monitors' window. Chosen to fit.")]


def check_source(file: object, topic: str | None, **of_a_topic: object) -> None:
    """Refuse a call that names both a file and a topic, or neither, or gives a file a topic's flags."""
    if bool(file) == (topic is not None):
        raise InputError("Give either a FILE or --topic TOPIC.")
    for flag, value in of_a_topic.items():
        if file and value is not None:
            raise InputError(f"--{flag} goes with --topic, not with a file.")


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


def open_history(topic: str, broker: str | None, config: Path | None, since: str | None = None) -> "History":
    """What a topic holds now. It is an error if that is nothing."""
    from indep_agent.settings import load_settings
    from indep_agent.streaming.history.reader import History, parse_since
    from indep_agent.streaming.kafka.cluster import Cluster

    start = None if since is None else parse_since(since)
    history = History(Cluster(load_settings(config, broker=broker)), topic, start)
    if not history.size:
        raise history.nothing_there()
    return history


def sample_topic(
    history: "History", format: str | None, options: "FileOptions", choices: "Choices", *, whole: bool = False
) -> "Source":
    """Sample a topic behind a progress bar."""
    from indep_agent.discovery.messages import parse_format
    from indep_agent.discovery.sources import from_topic
    from indep_agent.terminal import progress_bar

    with progress_bar(history.topic) as show:
        return from_topic(history, parse_format(format), options, choices.wanted, show, whole=whole)


def reading(
    history: "History", topology: "Topology", format: str | None, options: "FileOptions"
) -> "Topology":
    """The topology as `scan --topic` runs it. Its format is detected unless it, or the flag, names one."""
    from indep_agent.discovery.messages import parse_format
    from indep_agent.discovery.sources import format_of, require_no_file_flags
    from indep_agent.streaming.history.batches import on_one_topic

    require_no_file_flags(options)
    changes: dict[str, object] = {"null_values": (*topology.null_values, *options.null_values)}
    if format is not None or "format" not in topology.model_fields_set:
        changes["format"] = format_of(history, parse_format(format))
    if time := topology.time:
        said = {"format": options.time_format or time.format, "zone": options.time_zone or time.zone}
        changes["time"] = time.model_copy(update=said)
    return on_one_topic(topology, history.topic).model_copy(update=changes)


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
    from indep_agent.terminal import progress_bar

    with progress_bar("Trying monitors") as show:
        proposal = propose(name, topic, found, select(found, triples, show))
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
