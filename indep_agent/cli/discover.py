"""`indep-agent discover`: find the columns of a file or a topic that are worth watching together."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from indep_agent.cli import discovery_options as shared
from indep_agent.cli import topic_options
from indep_agent.cli.broker_options import Broker, Config
from indep_agent.cli.file_options import with_file_options
from indep_agent.errors import InputError

if TYPE_CHECKING:
    from indep_agent.discovery.ranking import Finding
    from indep_agent.records.files.options import FileOptions

_SHOWN_BY_DEFAULT = 20


@with_file_options
def discover(
    file: Annotated[
        str | None, typer.Argument(help="A file of records, or - for standard input.", metavar="[FILE]")
    ] = None,
    topic: topic_options.Topic = None,
    broker: Broker = None,
    config: Config = None,
    since: topic_options.Since = None,
    format: topic_options.Format = None,
    order: Annotated[
        int, typer.Option(min=2, max=3, help="3 also finds triples that are tied beyond their pairs.")
    ] = 2,
    columns: shared.Columns = None,
    codes: shared.Codes = None,
    measurements: shared.Measurements = None,
    time: shared.Time = None,
    window: shared.Window = None,
    top: Annotated[
        int | None, typer.Option(min=1, help=f"How many to list. Default: {_SHOWN_BY_DEFAULT}; all as JSON.")
    ] = None,
    write: Annotated[
        Path | None, typer.Option(help="Write a starting topology to this new file.", metavar="T.yaml")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON record a line.")] = False,
    *,
    file_options: "FileOptions",
) -> None:
    """Rank the pairs of columns in a file or a topic by how closely they are tied."""
    import msgspec

    from indep_agent.discovery import sources
    from indep_agent.discovery.ranking import count_combinations, rank
    from indep_agent.discovery.starting_topology import name_for
    from indep_agent.discovery.survey import survey
    from indep_agent.records.files import open_table
    from indep_agent.terminal.progress import ProgressDisplay

    topic_options.check_source(file, topic, broker=broker, since=since, format=format)
    if write is not None and write.exists():
        raise InputError(f"{write} already exists. Give --write a new name.")
    choices = shared.choices_of(columns, codes, measurements, time, window)
    if topic is not None:
        history = topic_options.open_topic(topic, broker, config, since, format, file_options)
        source = shared.sample_topic(history, choices, whole=since is not None)
    else:
        with open_table(file or "-", file_options) as table, ProgressDisplay() as progress:
            count_combinations(len(choices.columns or table.names), order)
            source = sources.from_file(table, choices.wanted, lambda share: progress("Reading", share))
    with ProgressDisplay() as progress:
        count_combinations(len(choices.columns or source.sample.names), order)
        found = survey(source, choices)
        findings = rank(
            found.columns, found.bins, order, lambda share: progress("Ranking", share), found.is_restated
        )

    shared.tell(found.notes())
    shared.require_two_columns(found)
    if as_json:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(findings[:top]))
    else:
        news = sum(not finding.restated for finding in findings) or len(findings)
        _print_table(findings[: top or min(news, _SHOWN_BY_DEFAULT)], len(findings), order)
    if write is not None:
        triples = {each.columns: each.score for each in findings if each.beyond_pairs and not each.restated}
        name = name_for(Path(file).name) if file and file != "-" else "stream"
        outcome = shared.write_topology(
            write, shared.name_for_topic(topic) if topic else name, topic or name, found, triples
        )
        advice = "" if topic else " Set its 'topics' before you give it to a worker."
        shared.tell([*outcome, f"Wrote {write}.{advice}"])


def _print_table(findings: "list[Finding]", total: int, order: int) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from indep_agent.terminal import printable

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("columns", overflow="fold")
    headings = ["distance", "floor", "excess", "beyond pairs"][: order + 1]
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    for finding in findings:
        figures = (finding.distance, finding.noise_floor, finding.excess, finding.beyond_pairs)
        table.add_row(
            Text(printable(", ".join(finding.columns))),
            *("-" if figure is None else f"{figure:.4f}" for figure in figures[: len(headings)]),
        )
    Console().print(table)
    if total > len(findings):
        print(f"{total - len(findings):,} more; list them with --top {total}.", file=sys.stderr)
