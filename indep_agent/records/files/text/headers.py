"""Tells a header from a row of data: at the top of a table, and where files were joined end to end."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

from indep_agent.records.dates import parse_date, possible_orders
from indep_agent.records.files.source import plain_name
from indep_agent.records.numbers import NO_VALUE

Cells = list[str]
# The first rows of a table, each with its line number.
Sample = list[tuple[int, Cells]]

_MAX_TITLE_ROWS = 100
_COMMENT_MARKS = ("#", "//", "--", "%")
# Exports carry these in header cells, where nobody can see them.
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")

is_number = re.compile(r"\s*[-+]?\d[\d.,]*\s*").fullmatch


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def clean_name(cell: str) -> str:
    """The name that a header's cell gives its column."""
    return " ".join(_INVISIBLE.sub("", cell).split())


def is_comment(cells: Cells) -> bool:
    """Whether a row starts as a comment does. A header may too."""
    return bool(cells) and cells[0].lstrip().startswith(_COMMENT_MARKS)


def find_header(sample: Sample) -> int | None:
    """The place of the first row that is as wide as the table, mostly filled, and no comment."""
    rows = [cells for _, cells in sample if filled_width(cells)]
    if not rows:
        return None
    widths = sorted(map(filled_width, [cells for cells in rows if not is_comment(cells)] or rows))
    usual = max(widths[len(widths) // 2], min(widths[-1], 2))
    for place, (_, cells) in enumerate(sample[:_MAX_TITLE_ROWS]):
        filled = sum(bool(cell.strip()) for cell in cells)
        if filled_width(cells) < usual or filled < max(usual / 2, min(usual, 2)):
            continue
        if not is_comment(cells) or (filled_width(cells) == usual and not _has_header_below(sample, place)):
            return place
    return next(place for place, (_, cells) in enumerate(sample) if filled_width(cells))


def _has_header_below(sample: Sample, place: int) -> bool:
    below = [cells for _, cells in sample[place + 1 :] if filled_width(cells)]
    if below and is_comment(below[0]):
        # Unless the rows themselves start so, as colours and issue numbers do.
        return 2 * sum(map(is_comment, below)) <= len(below) or not is_comment(below[-1])
    return bool(below) and _fit(below[0], below[1:]) <= -filled_width(below[0]) / 2


def find_row_naming(sample: Sample, names: Iterable[str]) -> int | None:
    """The place in the sample of the first row that has all these names."""
    wanted = set(map(plain_name, names))
    rows = enumerate(sample[:_MAX_TITLE_ROWS])
    return next((place for place, (_, cells) in rows if wanted <= set(map(plain_name, cells))), None)


class Header:
    """A table's first header, and what the rows below it say of it and of any later one."""

    def __init__(self, cells: Cells, body: list[Cells]) -> None:
        self._cells = cells
        self._body = body
        self._names = {plain_name(clean_name(cell)) for cell in cells} - {""}
        # The names that mark a later row as a header. One that is a usual value in the table cannot.
        self.marks = self._names
        alike = [row for row in body if self.recurs_in(row)]
        others = [row for row in body if not self.recurs_in(row)] if alike else body
        self._others = others
        # Files of a row or two are seldom joined, while a common row of data is common.
        is_common = len(alike) >= max(3, len(body) / 4)
        self.is_also_data = bool(alike) and (
            (_fit(cells, others) >= 0 and _shares_a_value(cells, others))
            or (is_common and not _is_text_over_numbers(cells, others))
        )
        counts = Counter(cell for row in others for cell in row)
        values = {plain_name(cell) for cell, count in counts.items() if count > 1}
        self.marks = set() if self.is_also_data else self._names - values

    def seems_to_be_data(self) -> bool:
        """Whether the table seems to have no header, so that this is its first row."""
        return self.is_also_data or _fit(self._cells, self._others) > 0

    def recurs_in(self, row: Cells) -> bool:
        """Whether a row is a header too: the same, or one with some of the same names in any order."""
        if not self.marks:
            return False
        names = [name for cell in row if (name := plain_name(clean_name(cell)))]
        known = self._names.intersection(names)
        return (
            len(known) >= max(min(len(self._names), 2), min(len(names), len(self._names)) / 2)
            and not known.isdisjoint(self.marks)
            and (len(set(names)) == len(names) or row == self._cells)
        )

    def spellings(self) -> set[str]:
        """The likely ways for a later header to write each mark, to look for at speed."""
        written = {cell for cell in self._cells if plain_name(clean_name(cell)) in self.marks}
        written |= {clean_name(cell) for cell in written} | self.marks
        written |= {text.replace(" ", "_") for text in written}
        cased = {case for text in written for case in (text, text.upper(), text.title(), text.capitalize())}
        return {f"{before}{text}" for text in cased for before in ("", " ", "\ufeff")}


def _columns(cells: Cells, rows: list[Cells]) -> Iterable[tuple[str, list[str]]]:
    """Each filled cell, with the filled cells below it."""
    for place, cell in enumerate(cells):
        below = [text for row in rows if place < len(row) and (text := row[place].strip()) not in NO_VALUE]
        if cell.strip() and below:
            yield cell.strip(), below


def _kind(text: str) -> str:
    if is_number(text):
        return "number"
    return "date" if parse_date(text) or possible_orders(text) else "text"


def _kind_of_all(texts: list[str]) -> str:
    kinds = set(map(_kind, texts[:20]))
    return kinds.pop() if len(kinds) == 1 else "text"


def _fit(cells: Cells, rows: list[Cells]) -> int:
    """How many more of the cells fit in among the values below them than stand out from them."""
    figures = [int(cell) for cell in cells if cell.strip().isdecimal() and len(cell) < 6]
    # Years, and pandas' 0, 1, 2.
    is_numbering = len(figures) > 1 and all(later - earlier == 1 for earlier, later in pairwise(figures))
    score = 0
    for cell, below in _columns(cells, rows):
        if cell in below:
            score += 1
        elif (kind := _kind_of_all(below)) != "text":
            alike = _kind(cell) == kind and not is_numbering and (kind == "date" or _is_near(cell, below))
            score += 1 if alike else -1
        elif 2 * len(set(below)) <= len(below):
            score -= 1
    return score


def _is_near(number: str, others: list[str]) -> bool:
    """Whether a number is written much as the others are, as a year over prices is not."""
    lengths = list(map(len, others))
    is_whole = [text.lstrip("+-").isdigit() for text in others]
    return min(lengths) - 1 <= len(number) <= max(lengths) + 1 and number.lstrip("+-").isdigit() in is_whole


def _shares_a_value(cells: Cells, rows: list[Cells]) -> bool:
    return any(cell in below for cell, below in _columns(cells, rows))


def _is_text_over_numbers(cells: Cells, rows: list[Cells]) -> bool:
    return any(_kind(cell) == "text" != _kind_of_all(below) for cell, below in _columns(cells, rows))
