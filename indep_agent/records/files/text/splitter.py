"""Delimited text into rows, where a quoted cell may span lines and a stray quote must not."""

import re
from typing import NamedTuple

from indep_agent.records.files.source import Origin
from indep_agent.records.files.text.headers import filled_width, kind_of
from indep_agent.records.formats.delimited import Quoting
from indep_agent.records.rejections import MAX_RECORD_BYTES, Unusable, too_large

# So many lines between two quotes, each as wide as the table, are rows even in a file with commas.
_LINES_BEYOND_DOUBT = 4
# Up to so many may be a list inside one cell, unless they are like the rows around them.
_LINES_OF_A_LIST = 12
_NEARBY_CHARACTERS = 2000
_WITH_ESCAPED_QUOTE = re.compile(rb'^.*\\".*$', re.MULTILINE)


class Row(NamedTuple):
    """The cells of one record, or why it has none, and the line where it starts."""

    line: int
    cells: list[str] | Unusable


class Splitter:
    """Splits a text's rows one after another. A quote that is left open never costs the lines after it."""

    def __init__(self, delimiter: str, origin: Origin, *, strict: bool) -> None:
        self._strict = strict
        self._quoting = Quoting(delimiter, remembers=True)
        self._origin = origin
        mark, pad = re.escape(delimiter), "" if delimiter == " " else " *+"
        opened, bare = rf'{pad}"(?:[^"]|"")*+', rf'(?!{pad}")[^{mark}\n]*+'
        cell = rf'(?:{opened}"{pad}|{bare})'
        loose_cell = rf'(?:{opened}"[^{mark}]*+|{bare})'
        escaped = rf'{pad}"(?:[^"\\]|\\.)*+'
        self._is_whole = re.compile(rf"{loose_cell}(?:{mark}{loose_cell})*+").fullmatch
        self._spanning = re.compile(rf"{cell}(?:{mark}{cell})*+(?=\n)").match
        self._runs_off_the_end = re.compile(rf"(?:{cell}{mark})*+{opened}\Z").match
        self._escaped_runs_off = re.compile(rf'(?s)(?:(?:{escaped}"|{bare}){mark})*+{escaped}\Z').match
        self._empty_row = re.compile(rf'\n[{mark} \t"]*+\n'.encode()).search

    def is_plain(self, block: bytes) -> bool:
        """Whether Arrow would read these lines as `row_at` does, if it makes one row of each."""
        if self._empty_row(b"\n" + block):
            return False
        if b'"' not in block:
            return True
        if b' "' in block or block.count(b'"', block.rfind(b"\n", 0, -1) + 1) % 2:
            return False
        if self._quoting.has_backslashes:
            return b"\\" not in block
        lines = _WITH_ESCAPED_QUOTE.findall(block) if b'\\"' in block else ()
        return all(self._quoting.match_doubled(line.decode("latin-1")) for line in lines)

    def row_at(
        self, text: str, start: int, line: int, width: int, *, last: bool, exact: bool = True
    ) -> tuple[Row, int] | None:
        """The row that starts here in some whole lines, and its end. None if it may go on in the next block.

        Without `exact`, `width` is only that of most rows.
        """
        end = text.index("\n", start)
        record = text[start:end]
        if len(record) > MAX_RECORD_BYTES:
            return Row(line, too_large()), end
        if '"' not in record:
            return Row(line, self._cells(record)), end
        is_whole = self._is_whole(record)
        may_go_on = not last and len(text) - start < MAX_RECORD_BYTES
        if "\\" in record or not is_whole:
            if found := self._quoting.with_backslashes(text, start, width if exact else None):
                return Row(line, found[0]), found[1]
            if may_go_on and self._quoting.has_backslashes and self._escaped_runs_off(text, start):
                return None
        cells: list[str] | Unusable = Unusable("malformed", "a quote is left open.")
        if is_whole:
            cells = self._cells(record)
        elif may_go_on and self._runs_off_the_end(text, start):
            return None
        elif match := self._spanning(text, start):
            spanning = self._cells(match[0])
            if not exact or _has_width(spanning, width):
                if not self._are_rows(text, match.span(), line, width):
                    return Row(line, spanning), match.end()
                return Row(line, self._quoting.unquoted(record, width) or cells), end
        if self._quoting.is_seldom_quoted and not _has_width(cells, width):
            cells = self._quoting.unquoted(record, width) or cells
        return Row(line, cells), end

    def _are_rows(self, text: str, span: tuple[int, int], line: int, width: int) -> bool:
        """Whether the lines between two quotes are rows of their own, and the quotes are stray."""
        lines = text[slice(*span)].split("\n")
        found = [self._quoting.unquoted(each, width) for each in lines if each]
        rows = [cells for cells in found if cells]
        is_neat = bool(found[0] and found[-1]) and len(rows) >= 0.8 * len(found)
        is_long = len(rows) >= max(_LINES_BEYOND_DOUBT, len(found) / 2)
        if self._strict or width < 2 or not (is_neat or is_long):
            return False
        if len(found) > _LINES_OF_A_LIST:
            are_rows = True
        else:
            are_rows = (self._quoting.is_seldom_quoted or is_long) and self._fit_in(
                rows[1:], text, span, width
            )
        reading = (
            "rows, and the quotes as text. If they are one cell, give --quotes strict"
            if are_rows
            else "one row. If a quote is stray, remove it"
        )
        self._origin.note(
            f"lines {line} to {line + len(lines) - 1} lie between two quotes, yet look like rows. "
            f"They are read as {reading}.",
            reading,
        )
        return are_rows

    def _fit_in(self, rows: list[list[str]], text: str, span: tuple[int, int], width: int) -> bool:
        """Whether most rows have numbers, texts and gaps where the lines around them, if any, do."""
        before = text[max(span[0] - _NEARBY_CHARACTERS, 0) : span[0]].split("\n")[1:]
        after = text[span[1] : span[1] + _NEARBY_CHARACTERS].split("\n")[:-1]
        nearby = [cells for each in (*before, *after) if (cells := self._quoting.unquoted(each, width))]
        kinds = {pair for cells in nearby for pair in _kinds(cells[:width])}
        return len(nearby) < 3 or 2 * sum(_kinds(cells[:width]) <= kinds for cells in rows) >= len(rows)

    def _cells(self, record: str) -> list[str] | Unusable:
        try:
            # Files that were joined end to end keep their byte-order marks.
            return self._quoting.cells(record.removeprefix("\ufeff"))
        except Unusable as problem:
            return problem


def _kinds(cells: list[str]) -> set[tuple[int, str]]:
    return {(place, cell and kind_of(cell)) for place, cell in enumerate(cells)}


def _has_width(cells: list[str] | Unusable, width: int) -> bool:
    return isinstance(cells, list) and filled_width(cells) <= width <= len(cells)
