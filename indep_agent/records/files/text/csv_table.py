"""Delimited text. Arrow parses each block in which every line is one plain row; Python takes the others."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv

from indep_agent.errors import InputError
from indep_agent.records.fields import Fields
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import Origin, Piece
from indep_agent.records.files.text.decoding import NOT_UTF8, Text, unknown_encoding
from indep_agent.records.files.text.grid import SAMPLE_ROWS, GridTable, Row, Sample, filled_width
from indep_agent.records.formats.delimited import split_line
from indep_agent.records.rejections import MAX_RECORD_BYTES, Unusable, too_large

# Between two that fit equally well, the earlier is less likely to be there by chance.
_DELIMITERS = "\t;|,"
_EXCEL_HINT = re.compile(r'"?sep=([^"\w])"?\W*', re.IGNORECASE)


class CsvTable(GridTable):
    def __init__(self, text: Text, origin: Origin, options: FileOptions) -> None:
        super().__init__(origin, options)
        self._text = text
        count = SAMPLE_ROWS + (options.header_row or 0)
        lines = [line.decode(errors="surrogateescape") for line in text.head_lines(count)]
        hint = _EXCEL_HINT.fullmatch(lines[0])
        if hint:
            lines[0] = ""
        below = lines[(options.header_row or 1) - 1 :]
        self._delimiter = options.delimiter or (hint[1] if hint else _detect_delimiter(below))
        self._point_is_usual = self._delimiter != ";"
        self._splitter = _Splitter(self._delimiter)
        rows, _ = self._splitter.split("\n".join(lines) + "\n", 1, width=None, last=True)
        sample: Sample = [(line, cells) for line, cells in rows if isinstance(cells, list)]
        self._use_sample(sample)

    def _unknown_column(self, name: str) -> InputError:
        for own in filter(NOT_UTF8.search, self.names):
            if not name.isascii():
                return unknown_encoding(self._origin.name, self._header_line, own)
        error = super()._unknown_column(name)
        if len(self.names) == 1:
            return InputError(f"{error} The file seems to have one column: give --delimiter if it has more.")
        if "Did you mean" not in str(error):
            return InputError(f"{error} These are from line {self._header_line}; --header-row names another.")
        return error

    def _text_pieces(self, places: dict[str, int]) -> Iterator[Piece]:
        for name in filter(NOT_UTF8.search, places):
            raise unknown_encoding(self._origin.name, self._header_line, name)
        header_end = self._header_line + sum(cell.count("\n") for cell in self._header)
        line, unfinished, last_block = header_end + 1, "", b""
        for block in chain(_without_lines(self._text.blocks(), header_end), [b""]):
            piece = self._plain_piece(block, line, places) if block and not unfinished else None
            if piece is not None:
                line += piece.fields.records
            else:
                text = unfinished + block.decode(errors="surrogateescape")
                rows, unfinished = self._splitter.split(text, line, width=len(self._header), last=not block)
                line += text.count("\n") - unfinished.count("\n")
                if NOT_UTF8.search(text):
                    rows = [self._checked(row, places.values()) for row in rows]
                piece = self._piece_of(rows, places)
            if piece.fields.records:
                last_block = block
                yield piece
        last_line = last_block.rstrip(b' \t\n"' + self._delimiter.encode()).rpartition(b"\n")[2]
        self._warn_of_totals(last_line.decode(errors="replace").replace('"', "").split(self._delimiter))

    def _plain_piece(self, block: bytes, line: int, places: dict[str, int]) -> Piece | None:
        """None unless each line is one whole row, which Arrow reads as Python would."""
        quotes = b'"' in block
        if len(block) > MAX_RECORD_BYTES or codecs.BOM_UTF8 in block or self._splitter.has_empty_row(block):
            return None
        if quotes and (b' "' in block or block.count(b'"', block.rfind(b"\n", 0, -1) + 1) % 2):
            return None
        columns = {name: str(place) for name, place in places.items()}
        wanted = sorted(set(columns.values()))
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(len(self._header)))),
                    use_threads=False,
                    block_size=len(block) + 1,
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=quotes),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        repeats_header = all(table[place].index(self._header_cell(place)).as_py() >= 0 for place in wanted)
        if repeats_header or len(table) != block.count(b"\n"):
            return None
        arrays = {name: table[place].combine_chunks() for name, place in columns.items()}
        return Piece(Fields(len(table), np.arange(len(table)), arrays), range(line, line + len(table)))

    def _header_cell(self, place: str) -> str:
        return NOT_UTF8.sub("?", self._header[int(place)])

    def _checked(self, row: Row, places: Iterable[int]) -> Row:
        """Bytes that are not UTF-8 matter only in a cell that is read."""
        cells = row.cells if isinstance(row.cells, list) else []
        for place in places:
            if place < len(cells) and NOT_UTF8.search(cells[place]):
                if not self._text.surely_utf8:
                    raise unknown_encoding(self._origin.name, row.line, cells[place])
                return Row(row.line, Unusable("not_utf8", f"field {place + 1} is not UTF-8."))
        return row


class _Splitter:
    """Text into rows. A quote that is left open costs its own line, and never the lines after it."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        mark, pad = re.escape(delimiter), "" if delimiter == " " else " *+"
        opened, bare = rf'{pad}"(?:[^"]|"")*+', rf'(?!{pad}")[^{mark}\n]*+'
        cell = rf'(?:{opened}"{pad}|{bare})'
        loose_cell = rf'(?:{opened}"[^{mark}]*+|{bare})'
        self._is_whole = re.compile(rf"{loose_cell}(?:{mark}{loose_cell})*+").fullmatch
        self._spanning = re.compile(rf"{cell}(?:{mark}{cell})*+(?=\n)").match
        self._runs_off_the_end = re.compile(rf"(?:{cell}{mark})*+{opened}\Z").match
        self._empty_row = re.compile(rf'\n[{mark} \t"]*+\n'.encode()).search

    def has_empty_row(self, block: bytes) -> bool:
        return bool(self._empty_row(b"\n" + block))

    def split(self, text: str, line: int, *, width: int | None, last: bool) -> tuple[list[Row], str]:
        """The rows in these whole lines, and the start of a row whose quote may close in the next block."""
        rows, start = [], 0
        while start < len(text):
            end = text.index("\n", start)
            record = text[start:end]
            cells: list[str] | Unusable
            if len(record) > MAX_RECORD_BYTES:
                cells = too_large()
            elif '"' not in record or self._is_whole(record):
                cells = self._cells(record)
            elif not last and len(text) - start < MAX_RECORD_BYTES and self._runs_off_the_end(text, start):
                break
            else:
                match = self._spanning(text, start)
                cells = self._cells(match[0] if match else record)
                if (
                    match
                    and isinstance(cells, list)
                    and (width is None or filled_width(cells) <= width <= len(cells))
                ):
                    end = match.end()
                else:
                    cells = Unusable("malformed", "a quote is left open.")
            rows.append(Row(line, cells))
            line += 1 + text.count("\n", start, end)
            start = end + 1
        return rows, text[start:]

    def _cells(self, record: str) -> list[str] | Unusable:
        try:
            # Files that were joined end to end keep their byte-order marks.
            return split_line(record.removeprefix("\ufeff"), self._delimiter)
        except Unusable as problem:
            return problem


def _detect_delimiter(lines: list[str]) -> str:
    """The one that splits the most lines into the same number of cells."""

    def fit(delimiter: str) -> tuple[int, int]:
        try:
            rows = list(
                csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
            )
        except csv.Error:
            return 0, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    best = max(_DELIMITERS, key=fit)
    return best if fit(best)[0] else ","


def _without_lines(blocks: Iterator[bytes], count: int) -> Iterator[bytes]:
    for block in blocks:
        if count:
            *skipped, block = block.split(b"\n", count)
            count -= len(skipped)
        if block:
            yield block
