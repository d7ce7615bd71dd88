"""Delimited text. Arrow parses each block in which every line is one plain row; Python takes the others."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from indep_agent.errors import InputError
from indep_agent.records.fields import FieldArrays
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import FilePiece, Origin, TableRequest
from indep_agent.records.files.text.decoding import (
    NOT_UTF8,
    Text,
    depends_on_the_page,
    in_assumed_page,
    unknown_encoding,
)
from indep_agent.records.files.text.grid import SAMPLE_ROWS, GridTable
from indep_agent.records.files.text.splitter import Row, Splitter
from indep_agent.records.rejections import MAX_RECORD_BYTES, Unusable

# Between two that fit equally well, the earlier is less likely to be there by chance. The first is Hive's.
_DELIMITERS = "\x01\t;|,"
_EXCEL_HINT = re.compile(r'"?sep=([^"\w])"?\W*', re.IGNORECASE)


class CsvTable(GridTable):
    """CSV, TSV and their like. The delimiter and the header are detected from the first lines."""

    def __init__(self, text: Text, origin: Origin, options: FileOptions) -> None:
        super().__init__(origin, options)
        self._text = text
        count = SAMPLE_ROWS + (options.header_row or 0)
        lines = [line.decode(errors="surrogateescape") for line in text.head_lines(count)]
        hint = _EXCEL_HINT.fullmatch(lines[0])
        if hint:
            lines[0] = ""
        below = lines[(options.header_row or 1) - 1 :]
        below = [line for line in below if not line.startswith("#")] or below
        self._delimiter = options.delimiter or (hint[1] if hint else _detect_delimiter(below))
        self._point_is_usual = self._delimiter != ";"
        self._splitter = Splitter(self._delimiter, origin, strict=options.quotes == "strict")
        self._needs_spelling = False
        self._line, self._unfinished = 1, ""
        widths = Counter(line.count(self._delimiter) + 1 for line in below if line)
        rows = self._rows_in(
            "\n".join(lines) + "\n", last=True, usual=max(widths, key=widths.__getitem__, default=1)
        )
        self._use_sample([(line, cells) for line, cells in rows if isinstance(cells, list)])

    def unknown_column(self, name: str) -> InputError:
        for own in filter(NOT_UTF8.search, self._header):
            if not name.isascii():
                return unknown_encoding(self._origin.name, self._header_line, own)
        error = super().unknown_column(name)
        if len(self.names) == 1:
            return InputError(f"{error} The file seems to have one column: give --delimiter if it has more.")
        if "Did you mean" not in str(error) and "--names" not in str(error) and self.options.names is None:
            return InputError(
                f"{error} These are from line {self._header_line}. --header-row names another, "
                "and --names is for a file with no header."
            )
        return error

    def _name_of(self, cell: str) -> str:
        return super()._name_of(in_assumed_page(cell) if NOT_UTF8.search(cell) else cell)

    def _text_pieces(self, request: TableRequest) -> Iterator[FilePiece]:
        self._needs_spelling = request.needs_spelling
        for place in self._wanted.values():
            if place >= 0 and NOT_UTF8.search(self._header[place]):
                self._assume_a_page(self._header[place], self._header_line)
        self._line, last_block = self._header_end + 1, b""
        pattern = self._first.mark_pattern(self._delimiter)
        for block in chain(_without_lines(self._text.blocks(), self._header_end), [b""]):
            is_unusual = bool(self._unfinished) or codecs.BOM_UTF8 in block
            has_marks = pattern is not None and pc.match_substring_regex(pa.scalar(block), pattern).as_py()
            piece = self._plain_piece(block) if block and not (is_unusual or has_marks) else None
            if piece is None:
                text = self._unfinished + block.decode(errors="surrogateescape")
                rows = self._rows_in(text, last=not block)
                piece = self._piece_of(rows, may_have_marks=is_unusual or has_marks)
            if piece.fields.records:
                last_block = block
                yield piece
        last_line = last_block.rstrip(b' \t\n"' + self._delimiter.encode()).rpartition(b"\n")[2]
        self._note_totals(last_line.decode(errors="replace").replace('"', "").split(self._delimiter))

    def _rows_in(self, text: str, *, last: bool, usual: int | None = None) -> Iterator[Row]:
        """The rows in some whole lines. `usual` stands for the header's width until that is known."""
        start = 0
        while start < len(text):
            width = usual or len(self._header)
            found = self._splitter.row_at(text, start, self._line, width, last=last, exact=usual is None)
            if found is None:
                break
            row, end = found
            if self._delimiter == "|" and isinstance(row.cells, list) and len(row.cells) > width:
                self._refuse_split_letters(row.cells, row.line)
            self._line += 1 + text.count("\n", start, end)
            start = end + 1
            yield row
        self._unfinished = text[start:]

    def _refuse_split_letters(self, cells: list[str], line: int) -> None:
        """In Shift-JIS, GBK and Big5, the second byte of a letter can be that of a pipe."""
        if not self._text.surely_utf8 and any(NOT_UTF8.match(cell[-1:]) for cell in cells[:-1]):
            raise unknown_encoding(self._origin.name, line, "|".join(cells))

    def _plain_piece(self, block: bytes) -> FilePiece | None:
        """None unless each line is one whole row, which Arrow reads as Python would."""
        if len(block) > MAX_RECORD_BYTES or not self._splitter.is_plain(block):
            return None
        wanted = sorted({str(place) for place in self._wanted.values() if place >= 0}) or ["0"]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(len(self._header)))),
                    use_threads=False,
                    block_size=len(block) + 1,
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=b'"' in block),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        rows = len(table)
        if rows != block.count(b"\n"):
            return None
        arrays = {
            own: table[str(place)].combine_chunks() if place >= 0 else pa.nulls(rows, pa.string())
            for own, place in self._wanted.items()
        }
        self._line += rows
        return FilePiece(FieldArrays(rows, np.arange(rows), arrays), range(self._line - rows, self._line))

    def _array_of(
        self, own: str, texts: list[str | None], fields: FieldArrays, lines: list[int]
    ) -> pa.StringArray:
        """Bytes that are not UTF-8 matter only in a cell that is read."""
        try:
            return pa.array(texts, pa.string())
        except UnicodeError:
            pass
        recoded: dict[str, str] = {}
        for row, text in enumerate(texts):
            if text and not text.isascii() and (text in recoded or NOT_UTF8.search(text)):
                if self._text.surely_utf8:
                    problem = Unusable("not_utf8", f"field {self._wanted[own] + 1} is not UTF-8.")
                    fields.unreadable.setdefault(own, {})[row] = problem
                elif text not in recoded:
                    recoded[text] = self._assume_a_page(text, lines[fields.positions[row]])
                texts[row] = recoded.get(text)
        return pa.array(texts, pa.string())

    def _assume_a_page(self, text: str, line: int) -> str:
        """The text in cp1252. Any other page would make the same values equal, for the same figures."""
        if self._needs_spelling or depends_on_the_page(text):
            raise unknown_encoding(self._origin.name, line, text)
        assumed = in_assumed_page(text)
        self._origin.note(
            f"the text is not UTF-8, and is read as cp1252, as in {assumed[:60]!r}. The figures do not "
            "depend on that. If the labels look wrong, give --encoding.",
            "code page",
        )
        return assumed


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
