"""What a user can say about a file. Whatever is left unsaid is detected."""

from dataclasses import dataclass

from indep_agent.errors import InputError
from indep_agent.topology.source import check_time_format, check_time_zone, parse_delimiter


@dataclass(kw_only=True)
class FileOptions:
    """The flags of the commands that read a file, checked."""

    encoding: str | None = None
    delimiter: str | None = None
    # "strict": what lies between two quotes is one cell, even if it looks like rows.
    quotes: str | None = None
    decimal: str | None = None
    # Counted from 1, as editors and spreadsheets do.
    header_row: int | None = None
    # The names of the columns, for a file that has no header.
    names: tuple[str, ...] | None = None
    sheet: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    null_values: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"Unknown encoding {self.encoding!r}. Give a name such as utf-8, cp1252 or shift_jis."
                ) from None
        if self.delimiter is not None:
            self.delimiter = parse_delimiter(self.delimiter)
        if self.quotes not in (None, "strict"):
            raise InputError(f"--quotes takes only 'strict', not {self.quotes!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is '.' or ',', not {self.decimal!r}.")
        if self.header_row is not None and self.header_row < 1:
            raise InputError("--header-row counts from 1.")
        if self.names is not None and not any(self.names):
            raise InputError("--names takes a name for each column, as in --names status,method.")
        if self.time_format is not None:
            check_time_format(self.time_format)
        if self.time_zone is not None:
            check_time_zone(self.time_zone)
