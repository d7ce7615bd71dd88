"""`indep-agent discover`: find the columns of a file or a topic that are worth watching together."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from indep_agent.cli import discovery_options, topic_options
from indep_agent.cli.broker_options import Broker, Config
from indep_agent.cli.file_options import with_file_options
from indep_agent.errors import InputError, printable

if TYPE_CHECKING:
    from indep_agent.discovery import Finding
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
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Rank every other column by its tie with this one.")
    ] = None,
    given: discovery_options.Given = None,
    unit: discovery_options.Unit = None,
    columns: discovery_options.Columns = None,
    codes: discovery_options.Codes = None,
    measurements: discovery_options.Measurements = None,
    time: discovery_options.Time = None,
    window: discovery_options.Window = None,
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

    from indep_agent import discovery
    from indep_agent.discovery.proposal import name_for_file, name_for_topics
    from indep_agent.scanning import FileTable
    from indep_agent.terminal.progress import ProgressDisplay

    topic_options.check_source(file, topic, broker=broker, since=since, format=format)
    if write is not None and write.exists():
        raise InputError(f"{write} already exists. Give --write a new name.")
    choices = discovery_options.choices_of(columns, codes, measurements, time, window)
    choices = replace(choices, target=target, given=given, unit=unit)
    if write is not None and choices.roles:
        raise InputError("--write cannot go with --target, --given or --unit. It watches the whole record.")
    table = (
        FileTable([file or "-"], file_options)
        if topic is None
        else topic_options.open_topic(topic, broker, config, since, format, file_options)
    )
    with ProgressDisplay() as progress:
        found = discovery.discover(table, choices, order, progress)

    discovery_options.tell(notes := found.survey.notes())
    findings = found.findings
    if as_json:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(findings[:top]))
    else:
        original = sum(not finding.restated for finding in findings) or len(findings)
        _print_table(
            findings[: top or min(original, _SHOWN_BY_DEFAULT)], len(findings), order, bool(choices.roles)
        )
        if target is not None:
            tied = sum(finding.is_beyond_chance for finding in findings)
            print(printable(f"\nTied to {target} beyond chance: {tied:,} of {len(findings):,} columns."))
            print("The adjusted p-value allows for that many tests.")
    if write is None:
        return
    name = name_for_topics(topic) if topic else name_for_file(Path(table.name).name)
    with ProgressDisplay() as progress:
        proposal = discovery.propose(
            name, topic or name, {topic or name: found.survey}, found.triples, progress
        )
    proposal.write(write)
    advice = "" if topic else " Set its 'topics' before you give it to a worker."
    new_notes = [note for note in proposal.notes if note not in notes]
    discovery_options.tell([*new_notes, *proposal.outcome, f"Wrote {write}.{advice}"])


def _print_table(findings: "list[Finding]", total: int, order: int, with_p_values: bool) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("columns", overflow="fold")
    headings = ["distance", "floor", "excess", "beyond pairs"][: order + 1]
    for heading in [*headings, *(["p-value", "adjusted"] if with_p_values else [])]:
        table.add_column(heading, justify="right", no_wrap=True)
    for finding in findings:
        figures = (finding.distance, finding.noise_floor, finding.excess, finding.beyond_pairs)
        p_values = (finding.p_value, finding.adjusted_p_value) if with_p_values else ()
        table.add_row(
            Text(printable(", ".join(finding.columns))),
            *("-" if figure is None else f"{figure:.4f}" for figure in figures[: len(headings)]),
            *("-" if p_value is None else f"{p_value:.2g}" for p_value in p_values),
        )
    Console().print(table)
    if total > len(findings):
        print(f"{total - len(findings):,} more; list them with --top {total}.", file=sys.stderr)
