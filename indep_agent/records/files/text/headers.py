"""Tells a header from a row of data: at the top of a table, and where files were joined end to end."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import dropwhile, pairwise

from indep_agent.records.dates import parse_date, possible_orders
from indep_agent.records.files.source import plain_name
from indep_agent.records.numbers import NO_VALUE

Cells = list[str]
# The first rows of a table, each with its line number.
Sample = list[tuple[int, Cells]]

_MAX_TITLE_ROWS = 100
# A vote reads the whole sample. A name that is a value in more rows than this is no header's.
_MAX_DOUBTS = 100
_MAX_MARKS = 200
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
            return _first_of_joined(sample, place)
    return next(place for place, (_, cells) in enumerate(sample) if filled_width(cells))


def _first_of_joined(sample: Sample, place: int) -> int:
    """A row above with the same names, and rows below it, is a narrower file's header and no title."""
    names = set(map(plain_name, sample[place][1])) - {""}
    for above, ((_, cells), (_, following)) in enumerate(pairwise(sample[:place])):
        shared = names.intersection(map(plain_name, cells))
        if len(shared) >= max(2, filled_width(cells) / 2) and len(following) == len(cells):
            return above
    return place


def _has_header_below(sample: Sample, place: int) -> bool:
    first = sample[place][1][0].strip()
    below = list(dropwhile(is_comment, (cells for _, cells in sample[place + 1 :] if filled_width(cells))))
    if not below or first in _COMMENT_MARKS:
        return False
    # Where the next row could be either, a space after the mark tells prose from a name such as #id.
    return sum(_votes(below[0], below[1:])) < (first.split()[0] in _COMMENT_MARKS)


def find_row_naming(sample: Sample, names: Iterable[str]) -> int | None:
    """The place in the sample of the first row that has all these names."""
    wanted = set(map(plain_name, names))
    rows = enumerate(sample[:_MAX_TITLE_ROWS])
    return next((place for place, (_, cells) in rows if wanted <= set(map(plain_name, cells))), None)


class Header:
    """A table's first header, and what the rows below it say of it and of any later one."""

    def __init__(self, cells: Cells, body: list[Cells]) -> None:
        self._cells = cells
        self._doubts_left = _MAX_DOUBTS
        self._names = {plain_name(clean_name(cell)) for cell in cells} - {""}
        # The place and text of each cell in the rows that are surely data.
        self._values: set[tuple[int, str]] = set()
        self._values = {pair for row in body if not self._shares_names(row) for pair in enumerate(row)}
        self._others = others = [row for row in body if not self._shares_names(row)]
        votes, repeats = _votes(cells, others), [row == cells for row in body]
        # Files with no rows, or with one or two, are seldom joined, while rows of data often repeat.
        is_common = sum(repeats) >= max(3, len(body) / 4) or sum(map(all, pairwise([True, *repeats]))) >= 2
        self.is_also_data = len(others) < len(body) and (
            (1 in votes and sum(votes) >= 0) or (is_common and not _is_text_over_numbers(cells, others))
        )
        self._recurs_often = sum(repeats) >= max(5, len(body) / 10)
        counts = Counter(cell for row in others for cell in row)
        values = {plain_name(cell) for cell, count in counts.items() if count > 1}
        # The names that mark a later row as a header. One that is a usual value in the table cannot.
        self.marks = set() if self.is_also_data else self._names - values

    def seems_to_be_data(self) -> bool:
        """Whether the table seems to have no header, so that this is its first row."""
        if self._recurs_often and not self.stands_over_numbers:
            return True
        return self.is_also_data or sum(_votes(self._cells, self._others)) > 0

    def recurs_in(self, row: Cells) -> bool:
        """Whether a row is a header too: the same, or one with some of the same names in any order."""
        if not self.has_mark(row):
            return False
        if self._shares_names(row):
            return True
        # One name is enough, if every cell stands out from the column that it would be in.
        if len(row) > len(self._cells) or self._doubts_left == 0:
            return False
        self._doubts_left -= 1
        return _votes(row, [other for other in self._others if other != row]) == [-1] * len(row)

    def _shares_names(self, row: Cells) -> bool:
        names = [name for cell in row if (name := plain_name(clean_name(cell)))]
        least = max(min(len(self._names), 2), min(len(names), len(self._names)) / 2)
        if len(self._names.intersection(names)) < least:
            return False
        # In a table about tables, names are values. Its rows have other values too, which fit their columns.
        return row == self._cells or (
            len(set(names)) == len(names)
            and not any(cell.strip() and (place, cell) in self._values for place, cell in enumerate(row))
            and all(name in self._names or kind_of(name) == "text" or name.isdecimal() for name in names)
        )

    def has_mark(self, row: Cells) -> bool:
        """Whether one of a row's cells is a name that marks a header."""
        return not self.marks.isdisjoint(plain_name(clean_name(cell)) for cell in row if len(cell) < 200)

    def mark_pattern(self, delimiter: str) -> str | None:
        """A regular expression that finds a mark as a cell in bytes, far quicker than splitting them."""
        written = [name for name in map(clean_name, self._cells) if plain_name(name) in self.marks]
        spellings = {case for name in written[:_MAX_MARKS] for case in (name, name.lower(), name.upper())}
        names = (re.sub("[ _]+", " ", name).encode(errors="surrogateescape") for name in sorted(spellings))
        choice = "|".join(
            "".join("[ _]+" if byte == 32 else f"\\x{byte:02x}" for byte in name) for name in names
        )
        edge = f"[\\n\\x{ord(delimiter):02x}]"
        return f'(?i)(?:^|{edge})[ "_]*(?:{choice})[ "_]*{edge}' if choice else None

    @property
    def stands_over_numbers(self) -> bool:
        """Whether a name stands over numbers or dates, so that no row of data can equal the header."""
        return _is_text_over_numbers(self._cells, self._others)


def _columns(cells: Cells, rows: list[Cells]) -> Iterable[tuple[str, list[str]]]:
    """Each filled cell, with the filled cells below it."""
    for place, cell in enumerate(cells):
        below = [text for row in rows if place < len(row) and (text := row[place].strip()) not in NO_VALUE]
        if cell.strip() and below:
            yield cell.strip(), below


def kind_of(text: str) -> str:
    """Whether a cell is a number, a date or text."""
    if is_number(text):
        return "number"
    return "date" if parse_date(text) or possible_orders(text) else "text"


def _kind_of_all(texts: list[str]) -> str:
    kinds = set(map(kind_of, texts[:20]))
    return kinds.pop() if len(kinds) == 1 else "text"


def _votes(cells: Cells, rows: list[Cells]) -> list[int]:
    """1 for each cell that fits in among the values below it, and -1 for each that stands out from them."""
    figures = [int(cell) for cell in cells if cell.strip().isdecimal() and len(cell) < 6]
    # Years, and pandas' 0, 1, 2.
    is_numbering = len(figures) > 1 and all(later - earlier == 1 for earlier, later in pairwise(figures))
    votes = []
    for cell, below in _columns(cells, rows):
        if cell in below:
            votes.append(1)
        elif (kind := _kind_of_all(below)) != "text":
            alike = kind_of(cell) == kind and not is_numbering and (kind == "date" or _is_near(cell, below))
            votes.append(1 if alike else -1)
        elif 2 * len(set(below)) <= len(below):
            votes.append(-1)
    return votes


def _is_near(number: str, others: list[str]) -> bool:
    """Whether a number is written much as the others are, as a year over prices is not."""
    lengths = list(map(len, others))
    is_whole = [text.lstrip("+-").isdigit() for text in others]
    return min(lengths) - 1 <= len(number) <= max(lengths) + 1 and number.lstrip("+-").isdigit() in is_whole


def _is_text_over_numbers(cells: Cells, rows: list[Cells]) -> bool:
    return any(kind_of(cell) == "text" != _kind_of_all(below) for cell, below in _columns(cells, rows))
