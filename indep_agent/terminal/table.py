"""Estimates as a table of one line a row, however narrow the terminal."""

import math
from collections.abc import Iterator, Sequence

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from indep_agent.errors import printable
from indep_agent.monitoring.record import EstimateRecord

# Each heading, and the cells under it.
Columns = dict[str, list[str]]

FIGURES = ("count", "distance", "floor", "excess", "shift", "limit")
_LEFT_ALIGNED = ("monitor", "window", "nearest", "alerts")
_FIRST_TO_GO = ("floor", "expected", "nearest", "count", "limit", "shift")
_SHORTEST_NAME = 12
_LONGEST_FIELD_NAME = 32


def figures(record: EstimateRecord) -> list[str]:
    """The cells of a record's row, one for each of `FIGURES`."""
    distance, *others = (
        "-" if value is None else f"{value:.4f}"
        for value in (record.distance, record.noise_floor, record.excess, record.shift, record.shift_limit)
    )
    if record.distance is not None:
        distance = f"{'L2 ' if record.metric == 'l2' else ''}{'' if record.exact else '~'}{distance}"
    return [str(record.count), distance, *others]


def interval(record: EstimateRecord) -> str:
    """The distance's interval, rounded outwards. Empty for an exact estimate, and for whole records."""
    if record.exact or record.fields is not None or record.lower is None or record.upper is None:
        return ""
    digits = 2 if record.upper >= 0.1 else 4
    scale = 10**digits
    lower, upper = math.floor(record.lower * scale) / scale, math.ceil(record.upper * scale) / scale
    return f"{lower:.{digits}f}-{upper:.{digits}f}"


def whole_record_figures(record: EstimateRecord) -> dict[str, str]:
    """By heading, the count that was expected, and the field nearest its limit with its score."""
    scored = [(field.score, field.name) for field in record.fields or () if field.score is not None]
    score, name = max(scored, default=(None, ""))
    return {
        "expected": "" if record.expected_count is None else str(record.expected_count),
        "nearest": "" if score is None else f"{score:.2f} {_cut(printable(name), _LONGEST_FIELD_NAME)}",
    }


def short_instant(instant: str) -> str:
    """The date alone at midnight, and otherwise the time of day alone."""
    day, time = instant.rstrip("Z").split("T")
    return day if time == "00:00:00" else time


def lay_out(columns: Columns, records: Sequence[EstimateRecord], width: int) -> Iterator[Text]:
    """The heading and the rows. Detail is given up, the least useful first, until they fit."""
    columns = dict(columns)
    for starts in _shorter_starts(records):
        if _excess_width(columns, width) > 0:
            columns["window"] = starts
    for heading in _FIRST_TO_GO:
        if _excess_width(columns, width) > 0:
            columns.pop(heading, None)
    room = max(_widths(columns)["monitor"] - _excess_width(columns, width), _SHORTEST_NAME)
    columns["monitor"] = [_cut(name, room) for name in columns["monitor"]]

    widths = _widths(columns)
    gap = "  " if _excess_width(columns, width) + len(columns) <= 1 else " "

    def line(cells: Sequence[str], style: str, alert_style: str) -> Text:
        padded = []
        for (heading, size), cell in zip(widths.items(), cells, strict=True):
            padding = " " * (size - cell_len(cell))
            padded.append(cell + padding if heading in _LEFT_ALIGNED else padding + cell)
        text = Text.assemble(gap.join([*padded[:-1], ""]), (cells[-1], alert_style), style=style)
        text.rstrip()
        text.truncate(width, overflow="ellipsis")
        return text

    yield line(list(columns), "bold", "")
    for record, cells in zip(records, zip(*columns.values(), strict=True), strict=True):
        yield line(cells, "", "bold red" if record.alerts else "dim")


def _widths(columns: Columns) -> dict[str, int]:
    return {heading: max(map(cell_len, [heading, *cells])) for heading, cells in columns.items()}


def _excess_width(columns: Columns, width: int) -> int:
    return sum(_widths(columns).values()) + len(columns) - 1 - width


def _shorter_starts(records: Sequence[EstimateRecord]) -> Iterator[list[str]]:
    """The windows' starts without trailing zeros, and then also without a date or year that all share."""
    starts = [(record.window_start or "").rstrip("Z").replace("T", " ") for record in records]
    known = set(filter(None, starts))
    zeros = next(end for end in (" 00:00:00", ":00", "") if all(start.endswith(end) for start in known))
    yield [start.removesuffix(zeros) or "all" for start in starts]
    if zeros != " 00:00:00":
        shared = next((size for size in (11, 5) if len({start[:size] for start in known}) == 1), 0)
        yield [start.removesuffix(zeros)[shared:] or "all" for start in starts]


def _cut(name: str, room: int) -> str:
    """In the middle, since the end of a name is what tells pairs and segments apart."""
    if cell_len(name) <= room:
        return name
    return set_cell_size(name, (room - 1) // 2) + "…" + set_cell_size(name[::-1], room // 2)[::-1]
