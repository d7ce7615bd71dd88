"""`indep-agent discover`: find the columns of a file that are worth watching together."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from indep_agent.cli.file_options import with_file_options
from indep_agent.errors import InputError, suggest

if TYPE_CHECKING:
    import pyarrow as pa

    from indep_agent.discovery.ranking import Finding
    from indep_agent.records.files.options import FileOptions

_SHOWN_BY_DEFAULT = 20


@with_file_options
def discover(
    file: Annotated[str, typer.Argument(help="A file of records, or - for standard input.", metavar="FILE")],
    order: Annotated[
        int, typer.Option(min=2, max=3, help="3 also finds triples that are tied beyond their pairs.")
    ] = 2,
    columns: Annotated[str | None, typer.Option(help="Look only at these columns.", metavar="A,B,C")] = None,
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
    """Rank the pairs of a file's columns by how closely they are tied."""
    import msgspec

    from indep_agent.discovery.column_kinds import survey
    from indep_agent.discovery.ranking import count_combinations, rank
    from indep_agent.discovery.starting_topology import starting_topology
    from indep_agent.records.files import open_table
    from indep_agent.terminal import printable, progress_bar

    if write is not None and write.exists():
        raise InputError(f"{write} already exists. Give --write a new name.")
    with open_table(file, file_options) as source, progress_bar("Reading") as show:
        names = _chosen(columns, source.names)
        count_combinations(len(names), order)

        def pieces() -> "Iterator[dict[str, pa.Array]]":
            for piece in source.arrays(names):
                show(source.progress)
                yield piece

        found = survey(pieces(), source.options)
    with progress_bar("Ranking") as show:
        findings = rank(found.columns, found.bins, order, show)

    for note in found.notes:
        print(printable(note), file=sys.stderr)
    if not findings:
        raise InputError("There is nothing to compare: that takes two columns whose values vary and repeat.")
    if as_json:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(findings[:top]))
    else:
        _print_table(findings[: top or _SHOWN_BY_DEFAULT], len(findings), order)
    if write is not None:
        text = starting_topology(
            "stream" if file == "-" else Path(file).name, found, findings, source.options
        )
        try:
            with write.open("x", encoding="utf-8") as target:
                target.write(text)
        except OSError as error:
            raise InputError(f"Cannot write {write}: {error.strerror}.") from None
        print(f"Wrote {write}. Set its 'topics' before you give it to a worker.", file=sys.stderr)


def _chosen(listed: str | None, names: Sequence[str]) -> list[str]:
    if listed is None:
        return list(names)
    chosen = list(dict.fromkeys(name.strip() for name in listed.split(",")))
    for name in chosen:
        if name not in names:
            raise InputError(f"--columns: the file has no column {name!r}. {suggest(name, names)}")
    return [name for name in names if name in chosen]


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
