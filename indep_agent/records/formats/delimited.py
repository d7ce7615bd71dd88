"""Messages that each hold one delimited line."""

import csv
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from indep_agent.records.fields import Documents, decode_each
from indep_agent.records.rejections import MAX_RECORD_BYTES, Unusable

# The module's own limit is 128 KiB, and it has no setting for one reader alone.
csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_BYTES))


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of a whole record, quoted as in CSV."""
    if '"' not in line and "\n" not in line:
        return line.split(delimiter)
    # Leniency lets spaces follow a closing quote, but would let a truncated line pass too.
    strict = line.count('"') % 2 == 1
    try:
        return next(
            csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict), []
        )
    except csv.Error:
        raise Unusable("malformed", "a quote is left open, or a line break is not quoted.") from None


def wrong_width(cells: int, expected: int) -> Unusable:
    """The fault of a line with the wrong number of cells."""
    return Unusable("malformed", f"it has {cells} field{'s' * (cells != 1)}, not {expected}.")


class DelimitedReader:
    """Splits each value into the cells that `fields` names."""

    def __init__(self, fields: Sequence[str], delimiter: str) -> None:
        self._places = {name: place for place, name in enumerate(fields)}
        self._delimiter = delimiter

    def read(self, values: Sequence[bytes | None]) -> Documents:
        """The documents in a run of values, each a list of cells."""
        documents = decode_each(values, self._cells)
        documents.child = self._column
        return documents

    def _cells(self, _: int, value: bytes) -> list[str]:
        try:
            line = value.decode().removeprefix("\ufeff").rstrip("\r\n")
        except UnicodeDecodeError as error:
            raise Unusable("not_utf8", f"byte {error.start} is not UTF-8.") from None
        cells = split_line(line, self._delimiter)
        if len(cells) != len(self._places):
            raise wrong_width(len(cells), len(self._places))
        return cells

    def _column(self, rows: list[Any], name: str) -> list[Any] | None:
        return list(map(itemgetter(self._places[name]), rows)) if name in self._places else None
