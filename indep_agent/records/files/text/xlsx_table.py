"""One worksheet of an Excel workbook."""

import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import datetime, time
from functools import cached_property
from itertools import islice, repeat
from typing import IO, Any

import openpyxl
import pyarrow as pa

from indep_agent.data.values import spell
from indep_agent.errors import InputError, suggest
from indep_agent.records.fields import FieldArrays
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import FilePiece, Origin, TableRequest
from indep_agent.records.files.text.grid import SAMPLE_ROWS, GridTable
from indep_agent.records.files.text.headers import Sample, filled_width, find_row_naming
from indep_agent.records.files.text.splitter import Row
from indep_agent.units import MIB

_PIECE_ROWS = 10_000
# Stands for a formula that no spreadsheet program has calculated. XML cannot hold this character.
_UNSAVED = "\0"
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")


class XlsxTable(GridTable):
    """The first visible sheet that has the wanted columns, or the one that --sheet names."""

    _place = "row"

    def __init__(self, file: IO[bytes], origin: Origin, options: FileOptions) -> None:
        super().__init__(origin, options)
        self._file = file
        with self._reading():
            self._sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        if options.sheet is None:
            self._sheets = [sheet for sheet in self._sheets if sheet.sheet_state == "visible"]
        else:
            titles = [sheet.title for sheet in self._sheets]
            self._sheets = [
                sheet for sheet in self._sheets if sheet.title.casefold() == options.sheet.casefold()
            ]
            if not self._sheets:
                raise InputError(
                    f"{origin.name} has no sheet {options.sheet!r}. {suggest(options.sheet, titles)}"
                )
        tables = (
            sheet for sheet in self._sheets if any(filled_width(cells) > 1 for _, cells in self._top(sheet))
        )
        self._sheet = next(tables, None)
        if self._sheet is None:
            raise InputError(
                f"{origin.name} has no table{f' in {options.sheet!r}' if options.sheet else ''}."
            )
        self._use_sample(self._top(self._sheet))

    def _look_further(self, wanted: Collection[str]) -> None:
        for sheet in self._sheets:
            sample = self._top(sheet)
            if (place := find_row_naming(sample, wanted)) is not None:
                self._sheet, self._sample = sheet, sample
                self._use_header(place)
                return

    def _text_pieces(self, request: TableRequest) -> Iterator[FilePiece]:
        assert self._sheet is not None
        # Nobody has asked for such a column by name, so it need not stop the run.
        self._is_looking_around = request.reads_whole_records
        if len(self._sheets) > 1:
            self._origin.note(f"reading the sheet {self._sheet.title!r}. --sheet names another.")
        width = len(self._header)
        # A cell beside the table is a note, and an empty row is spacing.
        rows = (
            (number, (cells + [""] * width)[:width])
            for number, cells in islice(self._rows(self._sheet), self._header_end, None)
            if cells
        )
        last: list[str] = []
        while some := list(islice(rows, _PIECE_ROWS)):
            last = next((cells for _, cells in reversed(some) if any(cells)), last)
            yield self._piece_of(Row(*row) for row in some)
        self._note_totals(last)

    def _array_of(
        self, own: str, texts: list[str | None], fields: FieldArrays, lines: list[int]
    ) -> pa.StringArray:
        if _UNSAVED in texts and self._is_looking_around:
            self._origin.note(f"{own!r} has formulas with no saved value, which are read as missing.")
            texts = [None if text == _UNSAVED else text for text in texts]
        elif _UNSAVED in texts:
            raise InputError(
                f"{self._origin.name}, row {lines[fields.positions[texts.index(_UNSAVED)]]}: "
                f"{own!r} is a formula with no saved value. "
                "Open the workbook in a spreadsheet program, let it calculate, and save it."
            )
        return super()._array_of(own, texts, fields, lines)

    def _top(self, sheet: Any) -> Sample:
        rows = list(islice(self._rows(sheet), SAMPLE_ROWS + (self.options.header_row or 0)))
        width = max((len(cells) for _, cells in rows), default=0)
        return [(number, cells + [""] * (width - len(cells))) for number, cells in rows]

    def _rows(self, sheet: Any) -> Iterator[tuple[int, list[str]]]:
        # The size that a sheet states for itself is often wrong.
        sheet.reset_dimensions()
        with self._reading():
            formulas = self._formulas and self._formulas[sheet.title]
        if formulas:
            formulas.reset_dimensions()
        rows = enumerate(
            zip(sheet.iter_rows(), formulas.iter_rows() if formulas else repeat(()), strict=False), 1
        )
        while True:
            with self._reading():
                some = [(number, self._texts(*row)) for number, row in islice(rows, 500)]
            if not some:
                return
            yield from some

    def _texts(self, cells: Any, as_typed: Any) -> list[str]:
        texts = [_text(cell) for cell in cells]
        for place, typed in enumerate(as_typed):
            if typed.data_type == "f":
                saved = cells[place]
                # A formula that gave the empty text is marked as text. XlsxWriter saves 0 for every one.
                if (saved.value is None and saved.data_type == "n") or (saved.value == 0 and self._is_stale):
                    texts[place] = _UNSAVED
        return texts

    @cached_property
    def _formulas(self) -> Any:
        """The workbook again, with its formulas. None if it has none, since reading it takes as long."""
        with zipfile.ZipFile(self._file) as archive:
            for name in archive.namelist():
                if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                    with archive.open(name) as sheet:
                        before = b""
                        while chunk := sheet.read(MIB):
                            if _FORMULA.search(before + chunk):
                                return openpyxl.load_workbook(self._file, read_only=True)
                            before = chunk[-32:]
        return None

    @cached_property
    def _is_stale(self) -> bool:
        """Whether the workbook asks to be calculated when it is opened, as one written by a library does."""
        with zipfile.ZipFile(self._file) as archive:
            return b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except Exception as error:
            # openpyxl lets the errors of its XML and zip readers through, whatever their type.
            raise InputError(
                f"Cannot read {self._origin.name} as a workbook: {str(error)[:200]!r}."
            ) from None


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime) and value.time() == time() and "h" not in cell.number_format.lower():
        value = value.date()
    if isinstance(value, int) and value >= 0 and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))
    return spell(value) or ""
