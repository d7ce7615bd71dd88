"""What CSV files and worksheets share: a header somewhere near the top, and rows of text below it."""

import re
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from itertools import dropwhile

import numpy as np
import pyarrow as pa

from indep_agent.errors import InputError
from indep_agent.records.documents.values import ArrowValues, RowValues
from indep_agent.records.fields import FieldArrays
from indep_agent.records.files.columns import ColumnTable
from indep_agent.records.files.source import FilePiece, TableRequest, plain_name
from indep_agent.records.files.text.decimals import Decimals
from indep_agent.records.files.text.headers import (
    Cells,
    Header,
    Sample,
    clean_name,
    filled_width,
    find_header,
    find_row_naming,
    is_comment,
    is_number,
)
from indep_agent.records.files.text.splitter import Row
from indep_agent.records.formats.delimited import wrong_width
from indep_agent.records.numbers import NO_VALUE
from indep_agent.records.rejections import Unusable, quoted

SAMPLE_ROWS = 1000

_TOTALS = re.compile(r"\W*(?:grand )?(?:totals?|totale|totaal|sum|summe|gesamt)\W*", re.IGNORECASE)


class GridTable(ColumnTable):
    """Rows of cells. A later header, as in files joined with `cat`, holds for the rows below it."""

    has_types = False
    _place = "line"
    _point_is_usual = True

    def find_header(self, wanted: Collection[str]) -> None:
        is_guessed = self.options.header_row is None and self.options.names is None
        if is_guessed and not all(map(self.may_have, wanted)):
            self._look_further(wanted)

    def check_header(self) -> None:
        if self.options.header_row is None and self.options.names is None and self._first.seems_to_be_data():
            raise InputError(
                f"{self._origin.name} seems to have no header: {self._place} {self._header_line} is like the "
                "rows below it. Name the columns with --names a,b,c, or give "
                f"--header-row {self._header_line} if it is the header."
            )

    def unknown_column(self, name: str) -> InputError:
        try:
            self.check_header()
        except InputError as doubt:
            return InputError(f"{super().unknown_column(name)} {doubt}")
        return super().unknown_column(name)

    def _use_sample(self, sample: Sample) -> None:
        self._sample = sample
        if self.options.header_row is None:
            place = find_header(sample)
        else:
            place = next((at for at, (line, _) in enumerate(sample) if line == self.options.header_row), None)
        if place is None or not filled_width(sample[place][1]):
            asked = f" in {self._place} {self.options.header_row}" if self.options.header_row else ""
            raise InputError(f"{self._origin.name} has no header{asked}.")
        self._use_header(place)

    def _use_header(self, place: int) -> None:
        self._header_line, self._header = self._sample[place]
        # The last line before the rows.
        self._header_end = self._header_line + sum(
            self._place == "line" and c.count("\n") for c in self._header
        )
        below = self._sample[place + 1 :]
        if self.options.names is not None:
            if self.options.header_row is None:
                # A first row with empty cells is no title, so only comments are passed over.
                below = list(dropwhile(lambda row: self._is_preamble(row[1]), self._sample))
                self._header_line = self._header_end = below[0][0] - 1 if below else 0
            self._check_names(self.options.names, [cells for _, cells in below])
            self._header = list(self.options.names)
        self._body = [cells for _, cells in below if filled_width(cells)]
        names = list(map(self._name_of, self._header))
        self.names = [name for name in names if name]
        self._places = {name: place for place, name in enumerate(names) if name}
        # A row with nothing in it is a record only where any value may be missing. Elsewhere it is spacing.
        self._counts_empty_rows = all(
            any(place < len(cells) and not cells[place].strip() for cells in self._body)
            for place in self._places.values()
        )
        for cached in ("_by_plain_name", "_first"):
            self.__dict__.pop(cached, None)
        self._repeats: list[int] = []
        known = set(map(plain_name, self.names))
        for later in filter(self._first.recurs_in, self._body):
            for name in map(self._name_of, later):
                if name and plain_name(name) not in known:
                    known.add(plain_name(name))
                    self.names.append(name)
                    self._places[name] = -1

    def _is_preamble(self, cells: Cells) -> bool:
        """Whether a row above a table is blank, or a comment that is unlike its rows."""
        is_usual = 2 * sum(is_comment(row) for _, row in self._sample) > len(self._sample)
        return not filled_width(cells) or (is_comment(cells) and not is_usual)

    def _check_names(self, names: tuple[str, ...], rows: list[Cells]) -> None:
        if rows and not any(filled_width(cells) <= len(names) <= len(cells) for cells in rows if any(cells)):
            raise InputError(
                f"--names gives {len(names)} names, but {self._origin.name} has {len(rows[0])} columns."
            )

    def _name_of(self, cell: str) -> str:
        return clean_name(cell)

    @cached_property
    def _first(self) -> Header:
        return Header(self._header, self._body)

    def _look_further(self, wanted: Collection[str]) -> None:
        """Take for the header another row that has the wanted names, if there is one."""
        place = find_row_naming(self._sample, wanted)
        # A row with some of the same names is a later file's header, and the rows above it are no title.
        if place is not None and not self._first.recurs_in(self._sample[place][1]):
            self._use_header(place)

    def _values_under(self, arrays: dict[str, pa.Array], request: TableRequest, key: str) -> RowValues:
        texts, is_numeric = arrays[key], key in request.numeric
        if is_numeric or key not in request.verbatim:
            texts = self._decimals.rewrite(key, texts, needed=is_numeric)
        return ArrowValues(texts, has_types=False)

    def _column_pieces(
        self, columns: Collection[str], entered: Collection[str], request: TableRequest
    ) -> Iterator[FilePiece]:
        self._note_the_layout()
        self._wanted = {own: place for own, place in self._places.items() if own in columns}
        for own in (own for own, place in self._wanted.items() if place < 0):
            self._origin.note(f"{quoted(own)} is only in a later header, and is missing above that.")
        self._decimals = Decimals(
            self._origin, self.options.decimal, self._body, point_is_usual=self._point_is_usual
        )
        yield from self._text_pieces(request)
        if self._repeats:
            self._origin.note(
                f"passed over the header where it comes again ({len(self._repeats):,} in all), first in "
                f"{self._place} {self._repeats[0]}. If that is data, the file has no header: "
                "name its columns with --names."
            )

    @abstractmethod
    def _text_pieces(self, request: TableRequest) -> Iterator[FilePiece]:
        """The rows below the header, with an array of text for each column in `_wanted`."""

    def _piece_of(self, rows: Iterable[Row], *, may_have_marks: bool = True) -> FilePiece:
        """`rows` is drawn one at a time, so that a later header takes effect before the next row is split."""
        lines: list[int] = []
        kept: list[Cells] = []
        positions, rejected = [], []
        columns: dict[str, list[str | None]] = {own: [] for own in self._wanted}

        def take_cells() -> None:
            for own, texts in columns.items():
                place = self._wanted[own]
                texts += [None] * len(kept) if place < 0 else [cells[place] for cells in kept]
            kept.clear()

        least, most = filled_width(self._header), len(self._header)
        for line, cells in rows:
            header = None
            if isinstance(cells, list) and may_have_marks and self._first.has_mark(cells):
                cells, header = self._split_off_header(line, cells)
            if isinstance(cells, list):
                filled = filled_width(cells)
                if filled or (len(cells) >= max(least, 2) and self._counts_empty_rows):
                    if len(cells) < least or filled > most:
                        cells = wrong_width(len(cells), least)
                    else:
                        kept.append(cells)
                        positions.append(len(lines))
                        lines.append(line)
            if isinstance(cells, Unusable):
                rejected.append(cells.at(len(lines)))
                lines.append(line)
            if header:
                # The comments above it.
                while kept and positions[-1] == len(lines) - 1 and self._is_preamble(kept[-1]):
                    del kept[-1], positions[-1], lines[-1]
                take_cells()
                self._follow(line, header)
                least, most = filled_width(header), len(header)
        take_cells()
        fields = FieldArrays(len(lines), np.array(positions, np.int64), {}, rejected)
        for own, texts in columns.items():
            fields.arrays[own] = self._array_of(own, texts, fields, lines)
        return FilePiece(fields, lines, self._place)

    def _array_of(
        self, own: str, texts: list[str | None], fields: FieldArrays, lines: list[int]
    ) -> pa.StringArray:
        return pa.array(texts, pa.string())

    def _split_off_header(self, line: int, cells: Cells) -> tuple[Cells, Cells | None]:
        """The data and the header in a row that has one of the names in it."""
        width = len(self._header)
        if len(cells) > width:
            # A file whose last line has no line end runs on into the next one's header.
            last = cells[width - 1]
            for name in sorted(filter(last.endswith, self.names), key=len, reverse=True):
                if last != name and self._first.recurs_in(header := [name, *cells[width:]]):
                    return [*cells[: width - 1], last.removesuffix(name).rstrip("\ufeff")], header
        if self._first.recurs_in(cells):
            return [], cells
        if any(0 <= at < len(cells) and cells[at] == own for own, at in self._wanted.items()):
            self._origin.note(
                f"{self._place} {line} has a column's name for its value, and is read as a record. "
                "If it is another file's header, name the files one by one.",
                "a name as a value",
            )
        return cells, None

    def _follow(self, line: int, header: Cells) -> None:
        """Read the rows from here on by a later header, unless it only repeats the one in use."""
        names = list(map(self._name_of, header))
        if names == list(map(self._name_of, self._header)):
            self._repeats.append(line)
            is_a_run = self._repeats[-3:] == [line - 2, line - 1, line]
            if is_a_run and self.options.header_row is None and not self._first.stands_over_numbers:
                raise InputError(
                    f"{self._origin.name} seems to have no header: its first row comes again and again "
                    f"from {self._place} {line - 2}. Name the columns with --names a,b,c, or give "
                    f"--header-row {self._header_line} if it is the header."
                )
            return
        self._header = header
        places = {plain_name(name): at for at, name in enumerate(names)}
        self._wanted = {
            own: names.index(own) if own in names else places.get(plain_name(own), -1) for own in self._wanted
        }
        lacking = "".join(f" {quoted(own)} is missing there." for own, at in self._wanted.items() if at < 0)
        self._origin.note(
            f"{self._place} {line} is another header, which the rows below it follow.{lacking}", str(names)
        )

    def _note_the_layout(self) -> None:
        above = [line for line, cells in self._sample if line < self._header_line and filled_width(cells)]
        if self.options.names is not None:
            if self._header_line and self.options.header_row is None:
                self._origin.note(f"the rows are taken to start in {self._place} {self._header_line + 1}.")
        elif above and self.options.header_row is None:
            self._origin.note(
                f"the header is taken from {self._place} {self._header_line}. "
                "If that is wrong, give --header-row."
            )
        if self._first.is_also_data:
            self._origin.note(
                "some rows are like the header, and are read as records. "
                "If the file has no header, name its columns with --names."
            )
        rows = [cells for cells in self._body[:20] if len(cells) >= filled_width(self._header)]
        numeric = [
            column
            for column in zip(*rows, strict=False)
            if len(column) > 3 and all(is_number(cell) for cell in column[1:])
        ]
        has_figures = any(is_number(first) or first.strip() in NO_VALUE for first, *_ in numeric)
        if numeric and not has_figures and not self._first.recurs_in(rows[0]):
            self._note_row(
                "the first row below the header", "units", " If it has the names, give --header-row."
            )

    def _note_totals(self, last: Cells) -> None:
        filled = [cell for cell in last if cell.strip()]
        if filled and _TOTALS.fullmatch(filled[0]) and sum(filled[0] in cells for cells in self._body) <= 1:
            self._note_row("the last row", "totals")

    def _note_row(self, which: str, content: str, advice: str = "") -> None:
        self._origin.note(
            f"{which} seems to hold {content}, and is read as a record. Remove it if so.{advice}"
        )
