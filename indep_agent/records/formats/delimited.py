"""Delimited text: the quoting of one record, and messages that each hold one."""

import csv
import re
from collections.abc import Sequence
from operator import itemgetter

from indep_agent.records.documents.decoding import Documents, RawBatch, decode_each
from indep_agent.records.documents.values import PythonValues, RowValues, TableRows
from indep_agent.records.rejections import MAX_RECORD_BYTES, Unusable

# The module's own limit is 128 KiB, and it has no setting for one reader alone.
csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_BYTES))


_ESCAPE = re.compile(r'\\(["\\])')


class Quoting:
    """Splits records into cells. A quote inside quotes is doubled, as in CSV, or follows a backslash.

    Spark writes the second kind. It is taken only for a record that is not well-formed CSV, and from then on
    if `remembers` is set, since it also changes what two backslashes mean.
    """

    def __init__(self, delimiter: str, *, remembers: bool = False) -> None:
        self.delimiter = delimiter
        self.has_backslashes = False
        self._remembers = remembers
        mark, pad = re.escape(delimiter), "" if delimiter == " " else " *+"
        bare = rf'[^{mark}"\n]*+'
        doubled = rf'(?:{pad}"(?:[^"]|"")*+"{pad}|{bare})'
        escaped = rf'(?:{pad}"((?:[^"\\]|\\.)*+)"{pad}|({bare}))'
        # Each matches a whole record at a place in a text, which may span lines.
        self.match_doubled = re.compile(rf"{doubled}(?:{mark}{doubled})*+(?=\n|\Z)").match
        self._match_escaped = re.compile(rf"{escaped}(?:{mark}{escaped})*+(?=\n|\Z)", re.DOTALL).match
        self._escaped_cells = re.compile(rf"{mark}{escaped}", re.DOTALL).findall

    @property
    def is_seldom_quoted(self) -> bool:
        """Files with these delimiters are often written with no quoting, so a quote may be a mere letter."""
        return self.delimiter in "\t|\x01"

    def cells(self, record: str) -> list[str]:
        """The cells of a whole record, quoted as in CSV. Raises Unusable."""
        if '"' not in record and "\n" not in record:
            return record.split(self.delimiter)
        # Leniency lets spaces follow a closing quote, but would let a truncated line pass too.
        strict, skip = record.count('"') % 2 == 1, self.delimiter != " "
        try:
            return next(
                csv.reader([record], delimiter=self.delimiter, skipinitialspace=skip, strict=strict), []
            )
        except csv.Error:
            raise Unusable("malformed", "a quote is left open, or a line break is not quoted.") from None

    def with_backslashes(self, text: str, start: int, width: int | None) -> tuple[list[str], int] | None:
        """The cells of the record at `start` and its end, if it is quoted with backslashes."""
        match = self._match_escaped(text, start)
        if not match or ("\\" if self.has_backslashes else '\\"') not in match[0]:
            return None
        usual = None if self.has_backslashes else self.match_doubled(text, start)
        if usual and (width is None or len(self.cells(usual[0])) == width):
            return None
        found = self._escaped_cells(self.delimiter + match[0])
        cells = [_ESCAPE.sub(r"\1", quoted) or bare for quoted, bare in found]
        if width is not None and len(cells) != width:
            return None
        self.has_backslashes = self._remembers
        return cells, match.end()

    def unquoted(self, line: str, width: int) -> list[str] | None:
        """The cells of a line whose quotes are mere letters, if they are `width` but for empty ones."""
        cells = line.split(self.delimiter)
        return cells if len(cells) >= width and not any(cells[width:]) and "\n" not in line else None


def wrong_width(cells: int, expected: int) -> Unusable:
    """The fault of a line with the wrong number of cells."""
    return Unusable("malformed", f"it has {cells} field{'s' * (cells != 1)}, not {expected}.")


class DelimitedDecoder:
    """Splits each record into the cells that `fields` names."""

    def __init__(self, fields: Sequence[str], delimiter: str) -> None:
        self._places = {name: place for place, name in enumerate(fields)}
        self._quoting = Quoting(delimiter)

    def decode(self, raw: RawBatch) -> Documents:
        """The documents in some records."""
        return decode_each(raw, self._cells, self._as_objects)

    def _as_objects(self, rows: list[list[str]]) -> RowValues:
        def column(name: str) -> RowValues:
            return PythonValues(list(map(itemgetter(self._places[name]), rows)), has_types=False)

        return TableRows(len(rows), self._places, column)

    def _cells(self, value: bytes) -> list[str]:
        try:
            line = value.decode().removeprefix("\ufeff").rstrip("\r\n")
        except UnicodeDecodeError as error:
            raise Unusable("not_utf8", f"byte {error.start} is not UTF-8.") from None
        width, quoting = len(self._places), self._quoting
        if '"' not in line and "\n" not in line and len(cells := line.split(quoting.delimiter)) == width:
            return cells
        if '\\"' in line and (found := quoting.with_backslashes(line, 0, width)) and found[1] == len(line):
            return found[0]
        try:
            if len(cells := quoting.cells(line)) == width:
                return cells
            raise wrong_width(len(cells), width)
        except Unusable:
            if quoting.is_seldom_quoted and (plain := quoting.unquoted(line, width)):
                return plain[:width]
            raise
