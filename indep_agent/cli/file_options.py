"""The flags of every command that reads a file."""

import csv
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from indep_agent.errors import InputError

# Each is named as the field of FileOptions that it sets.
_FLAGS: dict[str, Any] = {
    "encoding": Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The file's encoding, such as cp1252, if it is not Unicode."),
    ],
    "delimiter": Annotated[
        str | None,
        typer.Option(metavar="CHAR", help="What separates the fields, such as ';' or tab. Detected."),
    ],
    "quotes": Annotated[
        str | None, typer.Option(metavar="strict", help="Never take a quote for a stray one. Detected.")
    ],
    "decimal": Annotated[
        str | None, typer.Option(metavar="MARK", help="The decimal mark, '.' or ','. Detected.")
    ],
    "header_row": Annotated[
        int | None,
        typer.Option(metavar="N", help="The line with the column names, counted from 1. Detected."),
    ],
    "names": Annotated[
        str | None, typer.Option(metavar="A,B,C", help="The name of each column, for a file with no header.")
    ],
    "sheet": Annotated[str | None, typer.Option(metavar="NAME", help="The worksheet of an xlsx file.")],
    "time_format": Annotated[
        str | None,
        typer.Option(
            metavar="FORMAT", help="dmy, mdy, s, ms, us, ns, days, excel or a strptime pattern. Detected."
        ),
    ],
    "time_zone": Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The zone of times that have no offset. UTC by default."),
    ],
    "null_values": Annotated[
        list[str] | None,
        typer.Option("--null", metavar="TEXT", help="Text that means a missing value. Repeatable."),
    ],
}


def split_names(listed: str) -> list[str]:
    """The names in a flag's value. It is read as CSV, so that quotes protect a name with a comma in it."""
    return [name.strip() for row in csv.reader(listed.splitlines(), skipinitialspace=True) for name in row]


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the flags in place of the command's `file_options` parameter, and fill it from them."""

    @functools.wraps(command)
    def run(*arguments: Any, **named: Any) -> None:
        from indep_agent.records.files import FileOptions

        flags = {name: named.pop(name, None) for name in _FLAGS}
        flags["null_values"] = tuple(flags["null_values"] or ())
        flags["names"] = None if flags["names"] is None else tuple(split_names(flags["names"]))
        command(*arguments, **named, file_options=FileOptions(**flags))

    signature = inspect.signature(command)
    parameters = [
        parameter for parameter in signature.parameters.values() if parameter.name != "file_options"
    ]
    parameters += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _FLAGS.items()
    ]
    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def check_writable(target: Path, inputs: list[Path]) -> None:
    """Refuse an output that cannot be written before the work, which may be long."""
    if target.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"{target} is an input of this command. Choose another name to write to.")
    try:
        existed = target.exists()
        target.open("ab").close()
        if not existed:
            target.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
