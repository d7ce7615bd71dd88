"""What CSV files and worksheets share: a header somewhere near the top, and rows of text below it."""

import logging
import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from indep_agent.errors import InputError
from indep_agent.records.fields import Fields
from indep_agent.records.files.source import Piece, Request, TableSource, plain_name
from indep_agent.records.files.text.decimals import Decimals
from indep_agent.records.formats.delimited import wrong_width
from indep_agent.records.numbers import NO_VALUE
from indep_agent.records.rejections import Unusable
from indep_agent.topology.source import Envelope

log = logging.getLogger(__name__)

SAMPLE_ROWS = 1000
_MAX_TITLE_ROWS = 100
# Exports carry these in header cells, where nobody can see them.
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")


_is_number = re.compile(r"\s*[-+]?\d[\d.,]*\s*").fullmatch
_TOTALS = re.compile(r"\W*(?:grand )?(?:totals?|totale|totaal|sum|summe|gesamt)\W*", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str] | Unusable


Sample = list[tuple[int, list[str]]]


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def find_header(sample: Sample) -> int | None:
    """The place in the sample of the first row that is as wide as the table and mostly filled."""
    widths = sorted(width for _, cells in sample if (width := filled_width(cells)))
    if not widths:
        return None
    usual = max(widths[len(widths) // 2], min(widths[-1], 2))
    for place, (_, cells) in enumerate(sample[:_MAX_TITLE_ROWS]):
        filled = sum(bool(cell.strip()) for cell in cells)
        comment = bool(cells) and cells[0].startswith("#") and filled_width(cells) != usual
        if filled_width(cells) >= usual and filled >= max(usual / 2, min(usual, 2)) and not comment:
            return place
    return next(place for place, (_, cells) in enumerate(sample) if filled_width(cells))


def find_row_naming(sample: Sample, names: Iterable[str]) -> int | None:
    wanted = set(map(plain_name, names))
    rows = enumerate(sample[:_MAX_TITLE_ROWS])
    return next((place for place, (_, cells) in rows if wanted <= set(map(plain_name, cells))), None)


class GridTable(TableSource):
    _point_is_usual = True

    def _use_sample(self, sample: Sample) -> None:
        """`sample` holds the first rows, each with its line number."""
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
        self._body = [cells for _, cells in self._sample[place + 1 :] if filled_width(cells)]
        names = [" ".join(_INVISIBLE.sub("", cell).split()) for cell in self._header]
        self.names = [name for name in names if name]
        self._places = {name: place for place, name in enumerate(names) if name}
        # A row with nothing in it is a record only where any value may be missing. Elsewhere it is spacing.
        self._counts_empty_rows = all(
            any(place < len(cells) and not cells[place].strip() for cells in self._body)
            for place in self._places.values()
        )

    def _match(self, wanted: Iterable[str], envelope: Envelope | None) -> dict[str, str]:
        wanted = list(wanted)
        if self.options.header_row is None and not set(map(plain_name, wanted)) <= set(
            map(plain_name, self.names)
        ):
            self._look_further(wanted)
        return super()._match(wanted, envelope)

    def _look_further(self, wanted: list[str]) -> None:
        """Take for the header another row that has the wanted names, if there is one."""
        place = find_row_naming(self._sample, wanted)
        if place is not None:
            self._use_header(place)

    def _whole_rows(self) -> dict[str, str]:
        return (
            {name: name for name in self.names}
            if len(self._places) == len(self.names)
            else super()._whole_rows()
        )

    def _pieces(self, request: Request) -> Iterator[Piece]:
        above = [line for line, cells in self._sample if line < self._header_line and filled_width(cells)]
        if above and self.options.header_row is None:
            log.warning(
                "%s: the header is taken from %s %d. If that is wrong, give --header-row.",
                *(self._origin.name, self._place, self._header_line),
            )
        self._warn_of_units()
        decimals = Decimals(
            self._origin.name, self.options.decimal, self._body, point_is_usual=self._point_is_usual
        )
        for piece in self._text_pieces({name: self._places[own] for name, own in request.columns.items()}):
            for name, array in piece.fields.arrays.items():
                if name in request.numeric or name not in request.verbatim:
                    piece.fields.arrays[name] = decimals.rewrite(name, array, needed=name in request.numeric)
            yield piece

    def _warn_of_units(self) -> None:
        """Warn if the first row has words above the numbers of every column that holds numbers."""
        rows = [cells for cells in self._body[:20] if len(cells) >= filled_width(self._header)]
        numeric = [
            column
            for column in zip(*rows, strict=False)
            if len(column) > 3 and all(_is_number(cell) for cell in column[1:])
        ]
        if numeric and not any(_is_number(first) or first.strip() in NO_VALUE for first, *_ in numeric):
            self._warn_of_row("the first row below the header", "units")

    def _warn_of_totals(self, last: list[str]) -> None:
        filled = [cell for cell in last if cell.strip()]
        if filled and _TOTALS.fullmatch(filled[0]) and sum(filled[0] in cells for cells in self._body) <= 1:
            self._warn_of_row("the last row", "totals")

    def _warn_of_row(self, which: str, content: str) -> None:
        log.warning(
            "%s: %s seems to hold %s, and is read as a record. Remove it if so.",
            self._origin.name,
            which,
            content,
        )

    @abstractmethod
    def _text_pieces(self, places: dict[str, int]) -> Iterator[Piece]:
        """The rows below the header, with the cells at these places as text."""

    def _piece_of(self, rows: Iterable[Row], places: dict[str, int]) -> Piece:
        lines: list[int] = []
        kept, positions, rejected = [], [], []
        least, most = filled_width(self._header), len(self._header)
        for line, cells in rows:
            if isinstance(cells, list):
                filled = filled_width(cells)
                spacing = not filled and (len(cells) < max(least, 2) or not self._counts_empty_rows)
                if spacing or cells == self._header:
                    continue
                if len(cells) < least or filled > most:
                    cells = wrong_width(len(cells), least)
            if isinstance(cells, Unusable):
                rejected.append(cells.at(len(lines)))
            else:
                kept.append(cells)
                positions.append(len(lines))
            lines.append(line)
        arrays = {
            name: pa.array([cells[place] for cells in kept], pa.string()) for name, place in places.items()
        }
        return Piece(Fields(len(lines), np.array(positions, np.int64), arrays, rejected), lines)
