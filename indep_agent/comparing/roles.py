"""Finds a table's event time, and the columns whose values differ between any two batches."""

import re
from dataclasses import dataclass, field

import numpy as np

from indep_agent.data.columns import Column, Floats, Ints
from indep_agent.discovery import clues
from indep_agent.discovery.column_kinds import as_numbers, is_unique
from indep_agent.discovery.sample import labels_of
from indep_agent.discovery.sources import sample_file
from indep_agent.discovery.survey import Choices, Survey, survey
from indep_agent.errors import InputError
from indep_agent.progress import Progress
from indep_agent.records import NO_TIME
from indep_agent.scanning import FileTable
from indep_agent.topology.file_summary import FileSummary
from indep_agent.topology.source import TimeField

_SAMPLE_ROWS = 30_000
# pandas saves the index of a frame under this name, but only if the rows were filtered or shuffled.
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")
# A column that is named as an id is one if it has more values than this, and none of them stands out: none
# has this share of the rows, and also this many times an even share.
_FEW_IDS, _COMMON, _STANDS_OUT = 20, 0.01, 3
# A counter rises in this share of about so many steps through the time, or through the rows.
_RISING, _STEPS = 0.95, 25
# Its correlation with the row's number is above this.
_EVEN = 0.99
# Row numbers can be told from so many on, and other ids if chance would give this many equal pairs.
_FEWEST_NUMBERS, _MEETINGS = 8, 10


@dataclass(frozen=True)
class Roles:
    """What a sample says of a table's columns."""

    rows: int = 0
    time: TimeField | None = None
    # The times of a uniform sample of the rows, in order.
    times: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    # Columns that are not compared: the event time and a data frame's index. The other file may lack them.
    ignored: tuple[str, ...] = ()
    # Ids, counters, other times and the parts of a date.
    presence_only: tuple[str, ...] = ()

    def outline(self, digest: str, has_types: bool) -> FileSummary:
        """The table's summary, as far as it is known before any record is counted."""
        return FileSummary(
            digest=digest,
            models={},
            ignored=self.ignored,
            presence_only=self.presence_only,
            has_types=has_types,
        )


def find_roles(table: FileTable, choices: Choices, progress: Progress) -> Roles:
    """Sample a table and look it over. `choices` may name its time, and the window that it is judged in."""
    try:
        sample = sample_file(table, choices.wanted, progress, about_rows=_SAMPLE_ROWS, opens_batches=False)
        found = survey(sample, choices)
    except InputError:
        # A table of nothing but long texts can still be compared. One that cannot be read fails again.
        return Roles()
    names, time = found.sample.names, found.clock.field if found.clock else None
    ignored = [name for name in names if _PANDAS_INDEX.fullmatch(name) or (time and name == time.field)]
    unstable = [
        name
        for name in names
        if name not in ignored and (name in found.follows_time or _is_an_id_or_a_counter(name, found))
    ]
    times = np.empty(0, np.int64) if found.times is None else np.sort(found.times[found.times != NO_TIME])
    return Roles(found.sample.total, time, times, tuple(ignored), tuple(unstable))


def _is_an_id_or_a_counter(name: str, found: Survey) -> bool:
    """Text that never repeats needs no such care: it is rare text on both sides, or fills every bucket."""
    column = labels_of(found.sample.rows, name)
    numbers = as_numbers(column, insist=True)
    if numbers is None and is_unique(column):
        return False
    if found.left_out.get(name) == found.EVENT_ID or _is_named_as_an_id(name, column):
        return True
    if numbers is None or len(column.dictionary) < _FEWEST_NUMBERS:
        return False
    is_known = np.isfinite(numbers.values)
    values = numbers.values[is_known]
    if numbers.are_whole and _never_repeat(values, found.sample.total):
        return True
    if len(column.dictionary) <= _FEW_IDS:
        return False
    if found.times is not None and _rises(values[np.unique(found.times[is_known], return_index=True)[1]]):
        return True
    # A measurement by which the table was sorted rises too, but seldom at an even pace.
    is_even = np.corrcoef(values, np.arange(len(values)))[0, 1] > _EVEN
    return bool(is_even) and clues.code_likeness(name) >= 0 and _rises(values)


def _never_repeat(values: Floats, rows: int) -> bool:
    """Whether whole numbers all differ, although they fill their range or would by chance often meet."""
    span = np.ptp(values)
    return bool(span < max(2 * rows, len(values) ** 2 / (2 * _MEETINGS))) and len(np.unique(values)) == len(
        values
    )


def _rises(values: Floats) -> bool:
    steps = np.diff(values[:: max(len(values) // _STEPS, 1)])
    return len(steps) >= _FEW_IDS and bool((steps > 0).mean() >= _RISING)


def _is_named_as_an_id(name: str, column: Column) -> bool:
    if not clues.event_id_likeness(name):
        return False
    counts = np.bincount(column.codes)[column.dictionary.labels.is_valid().to_numpy(zero_copy_only=False)]
    return len(counts) > _FEW_IDS and counts.max() < counts.sum() * max(_COMMON, _STANDS_OUT / len(counts))
