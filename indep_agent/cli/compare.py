"""`indep-agent compare`: say how one file differs from another."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from indep_agent.cli.file_options import check_writable, split_names, with_file_options
from indep_agent.errors import InputError

if TYPE_CHECKING:
    from indep_agent.records.files import FileOptions


@with_file_options
def compare(
    reference: Annotated[
        str, Argument(metavar="REFERENCE", help="The file or directory that is known to be good.")
    ],
    current: Annotated[str, Argument(metavar="CURRENT", help="The one to check. - is standard input.")],
    columns: Annotated[str | None, Option(metavar="A,B,C", help="Compare only these columns.")] = None,
    json: Annotated[
        bool, Option("--json", help="Print one incident record a line, and nothing else.")
    ] = False,
    html: Annotated[Path | None, Option(metavar="FILE", help="Also write a report, as one file.")] = None,
    *,
    file_options: "FileOptions",
) -> None:
    """Say how one file differs from another. Exits with status 1 if it does."""
    from msgspec.json import Encoder

    from indep_agent import comparing, terminal
    from indep_agent.scanning import FileTable
    from indep_agent.terminal.comparison import print_comparison
    from indep_agent.terminal.progress import ProgressDisplay

    if reference == current == "-":
        raise InputError("Only one of the two can be standard input.")
    if html:
        check_writable(html, [Path(reference), Path(current)])
    tables = FileTable([reference], file_options), FileTable([current], file_options)
    with ProgressDisplay() as progress:
        result = comparing.compare(*tables, None if columns is None else split_names(columns), progress)

    if json:
        sys.stdout.buffer.write(Encoder().encode_lines(result.incidents))
    else:
        print_comparison(result.estimates[0], result.incidents)
    terminal.print_remarks(result.notes, [*result.warnings, *result.estimates[0].warnings])
    if html:
        from indep_agent.web.report import write_report

        write_report(html, result.plan, result.estimates, result.alerts, result.incidents)
        print(f"Wrote {html}", file=sys.stderr)
    if result.incidents:
        raise Exit(1)
