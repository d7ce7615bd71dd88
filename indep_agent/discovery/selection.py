"""Chooses what the monitors watch: the whole record, and the few ties that need a monitor of their own."""

from collections import Counter
from collections.abc import Collection
from statistics import fmean
from typing import Any

import numpy as np

from indep_agent.data.columns import Column
from indep_agent.discovery import clues
from indep_agent.discovery.column_kinds import is_identifier
from indep_agent.discovery.measures import excess, like_windows
from indep_agent.discovery.sample import labels_of
from indep_agent.discovery.survey import Survey

# A `fields` monitor pools the values of a column that has hundreds, and so cannot follow each one's tie.
WIDE_VALUES = 300
STRONG_TIE = 0.2
# Each further monitor is one more chance of a false page.
MOST_PAIRS = 5

# A column is wide by its common values. A long tail of rare ones does not count.
_COMMON_SHARE = 0.95
_MOST_TEST_ROWS = 20_000
_MOST_TESTS = 5_000


def whole_record_keys(surveys: Collection[Survey]) -> dict[str, Any]:
    """The keys `fields`, `except` and `unique` of one monitor for all of these sources."""
    choices = next(iter(surveys)).choices
    keys: dict[str, Any] = {"fields": "all"}
    if choices.columns is not None:
        listed = (name for name in choices.columns if name != choices.time)
        keys["fields"] = [{"field": name, "as": "text"} if name in choices.codes else name for name in listed]
    elif following := [name for found in surveys for name in found.follows_time]:
        keys["except"] = list(dict.fromkeys(following))
    if unique := _unique_field(surveys):
        keys["unique"] = unique
    return keys


def wide_ties(found: Survey, window_size: int) -> dict[tuple[str, ...], float]:
    """For each wide column its closest tie, if that is strong, with its excess. The strongest come first.

    Ties are measured in samples of a window's size, so a column that is too wide for its window has none.
    """
    wide = [name for name, column in found.columns.items() if _is_wide(column)]
    if not wide:
        return {}
    size = max(min(window_size, _MOST_TEST_ROWS), 1)
    count = max(min(_MOST_TEST_ROWS // size, _MOST_TESTS // (len(wide) * len(found.columns))), 1)
    samples = [
        {name: column[rows].compacted().codes for name, column in found.columns.items()}
        for rows in like_windows(list(found.columns.values()), size, count)
    ]
    ties = {}
    for name in wide:
        scores = {
            other: fmean(excess(sample[name], sample[other]) for sample in samples)
            for other in found.columns
            if other != name
        }
        if scores and scores[partner := max(scores, key=scores.__getitem__)] >= STRONG_TIE:
            ties[tuple(each for each in found.columns if each in (name, partner))] = scores[partner]
    return dict(sorted(ties.items(), key=lambda tie: -tie[1])[:MOST_PAIRS])


def _is_wide(column: Column) -> bool:
    counts = np.sort(np.bincount(column.codes))[::-1]
    return bool(counts[:WIDE_VALUES].sum() < _COMMON_SHARE * len(column))


def _unique_field(surveys: Collection[Survey]) -> str | None:
    """The identifier that most sources have and none repeats. Of several, the likeliest to name the event."""
    having, repeating = Counter[str](), set[str]()
    for found in surveys:
        sample = found.sample
        for name in sample.names:
            # A thinned sample seldom keeps both copies of a record. Its last rows are all there.
            if found.left_out.get(name) in (found.UNIQUE, found.ROW_NUMBER) and all(
                is_identifier(name, labels_of(rows, name)) for rows in (sample.rows, sample.last)
            ):
                having[name] += 1
            else:
                repeating.add(name)
    candidates = [name for name in having if name not in repeating]
    return max(candidates, key=lambda name: (having[name], clues.event_id_likeness(name)), default=None)
