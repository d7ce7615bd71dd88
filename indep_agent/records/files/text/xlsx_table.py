"""One worksheet of an Excel workbook."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time
from itertools import islice
from typing import IO, Any

import openpyxl

from indep_agent.data.values import spell
from indep_agent.errors import InputError, suggest
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import Origin, Piece
from indep_agent.records.files.text.grid import (
    SAMPLE_ROWS,
    GridTable,
    Row,
    Sample,
    filled_width,
    find_row_naming,
)

log = logging.getLogger(__name__)

_PIECE_ROWS = 10_000


class XlsxTable(GridTable):
    _place = "row"

    def __init__(self, file: IO[bytes], origin: Origin, options: FileOptions) -> None:
        super().__init__(origin, options)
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

    def _look_further(self, wanted: list[str]) -> None:
        for sheet in self._sheets:
            sample = self._top(sheet)
            if (place := find_row_naming(sample, wanted)) is not None:
                self._sheet, self._sample = sheet, sample
                self._use_header(place)
                return

    def _text_pieces(self, places: dict[str, int]) -> Iterator[Piece]:
        assert self._sheet is not None
        if len(self._sheets) > 1:
            log.warning(
                "%s: reading the sheet %r. --sheet names another.", self._origin.name, self._sheet.title
            )
        width = len(self._header)
        # A cell beside the table is a note, and an empty row is spacing.
        rows = (
            (number, (cells + [""] * width)[:width])
            for number, cells in islice(self._rows(self._sheet), self._header_line, None)
            if cells
        )
        last: list[str] = []
        while some := list(islice(rows, _PIECE_ROWS)):
            last = next((cells for _, cells in reversed(some) if any(cells)), last)
            yield self._piece_of((Row(*row) for row in some), places)
        self._warn_of_totals(last)

    def _top(self, sheet: Any) -> Sample:
        rows = list(islice(self._rows(sheet), SAMPLE_ROWS + (self.options.header_row or 0)))
        width = max((len(cells) for _, cells in rows), default=0)
        return [(number, cells + [""] * (width - len(cells))) for number, cells in rows]

    def _rows(self, sheet: Any) -> Iterator[tuple[int, list[str]]]:
        # The size that a sheet states for itself is often wrong.
        sheet.reset_dimensions()
        rows = enumerate(sheet.iter_rows(), 1)
        while True:
            with self._reading():
                some = [(number, [_text(cell) for cell in cells]) for number, cells in islice(rows, 500)]
            if not some:
                return
            yield from some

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
