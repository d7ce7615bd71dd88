"""Chooses the monitors: strong ties first, every useful column covered, and none that is noisy or blind."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import combinations, groupby
from typing import Any

from indep_agent.discovery.measures import excess, some_rows
from indep_agent.discovery.survey import Survey
from indep_agent.discovery.trial import Result, Trial
from indep_agent.schema import validate
from indep_agent.topology import Monitor
from indep_agent.units import parse_duration

MIN_SCORE = 0.05
MAX_FIRING = 0.02
MAX_DETECTABLE = 0.5

# Two monitors of a column tell it from its partners. A cluster of strong ties must not take every place.
_WANTED_FOR_A_COLUMN = 2
_MOST_FOR_A_COLUMN = 4
_FAILURES_OF_A_COLUMN = 3
# Bounds the time of all trials together.
_WINDOWS_IN_ALL = 2_000
_FEWEST_WINDOWS = 30
_LONGEST_EVENT = 7
_MOST_TEST_ROWS = 20_000
_RECORDS_FOR_A_VALUE = 3

Names = tuple[str, ...]


@dataclass(frozen=True)
class Choice:
    """A monitor to write down."""

    name: str
    written: dict[str, Any]
    # The excess in a window of the usual size.
    strength: float
    result: Result | None


@dataclass
class Selection:
    """The chosen monitors, and why others were dropped."""

    trial: Trial | None
    chosen: list[Choice] = field(default_factory=list)
    dropped: dict[Names, str] = field(default_factory=dict)
    unwatched: dict[str, str] = field(default_factory=dict)


def select(found: Survey, triples: dict[Names, float], show: Callable[[float], object]) -> Selection:
    """Choose among all pairs, and these triples with their scores."""
    return _Selector(found, triples, show).select()


class _Selector:
    def __init__(self, found: Survey, triples: dict[Names, float], show: Callable[[float], object]) -> None:
        self._found, self._triples, self._show = found, triples, show
        trial, size = None, len(found.source.sample.rows)
        if found.clock and found.window:
            windows = max(_WINDOWS_IN_ALL // (_WANTED_FOR_A_COLUMN * len(found.columns)), _FEWEST_WINDOWS)
            trial = Trial(found, parse_duration(found.window), windows)
            size = max(trial.window_size, 1)
        self._selection = Selection(trial)
        self._uses, self._failures, self._tried = Counter[str](), Counter[str](), set[Names]()
        self._windows: set[str] = set()
        self._firing: set[str] = set()
        # Monitors that are quiet enough by themselves, but not together with those chosen before them.
        self._reserves: dict[Names, Choice] = {}

        rows = some_rows(len(found.source.sample.rows), min(size, _MOST_TEST_ROWS))
        columns = {name: column[rows].compacted() for name, column in found.columns.items()}
        self._names = [name for name in columns if name not in found.restated]
        scores = {pair: excess(*(columns[n].codes for n in pair)) for pair in combinations(self._names, 2)}
        # A restatement is held to its original, unless both merely tell the time.
        self._checks = {
            (other, name): excess(columns[other].codes, columns[name].codes)
            for name, other in found.restated.items()
            if found.clock_parts.isdisjoint([name, other])
        }
        self._scores: dict[Names, float] = {
            pair: score for pair, score in scores.items() if not found.clock_parts.issuperset(pair)
        }
        self._too_wide = {
            name for name, column in columns.items() if _RECORDS_FOR_A_VALUE * len(column.dictionary) > size
        }
        self._size = size

    def select(self) -> Selection:
        ranked = sorted(self._scores, key=lambda names: -self._scores[names])
        self._scores |= self._triples | self._checks
        for names in list(self._triples)[:3]:
            self._try(names)
        ties = [names for names in ranked if self._scores[names] >= MIN_SCORE]
        # Each column's best tie; then any partner for one that has none; then a second tie for each.
        for candidates, wanted in (
            (ties, 1),
            (list(self._checks), 1),
            (ranked, 1),
            (ties, _WANTED_FOR_A_COLUMN),
        ):
            for names in candidates:
                uses = [self._uses[name] for name in names]
                is_crowded = max(uses) >= _MOST_FOR_A_COLUMN and min(uses) > 0
                if min(uses) < wanted and not is_crowded and self._is_promising(names, wanted):
                    self._try(names)
        selection = self._selection
        for names, choice in self._reserves.items():
            if not all(self._uses[name] for name in names):
                del selection.dropped[names]
                self._take(names, choice)
        selection.chosen.sort(key=lambda choice: -choice.strength)
        selection.unwatched = {
            name: self._why_not(name) for name in self._found.columns if not self._uses[name]
        }
        return selection

    def _is_promising(self, names: Names, wanted: int) -> bool:
        needy = [name for name in names if self._uses[name] < wanted]
        return (
            names not in self._tried
            and any(self._failures[name] < _FAILURES_OF_A_COLUMN for name in needy)
            and (self._too_wide.isdisjoint(names) or self._scores[names] >= 4 * MIN_SCORE)
        )

    def _try(self, names: Names) -> None:
        self._tried.add(names)
        self._show(min(len(self._tried) / (_WANTED_FOR_A_COLUMN * len(self._found.columns)), 1))
        found, selection = self._found, self._selection
        written: dict[str, Any] = {"columns": [_column(name, found) for name in names]}
        if found.window:
            written["window"] = found.window
        name = _title(names, [choice.name for choice in selection.chosen])
        result = None
        if trial := selection.trial:
            result = trial.run(
                name, validate(Monitor, written, name), int(_LONGEST_EVENT + MAX_FIRING * len(trial.panes))
            )
            self._windows |= {record.window_end or "" for record in result.judged}
        choice = Choice(name, written, self._scores[names], result)
        if result and (fault := self._fault_of(result)):
            selection.dropped[names] = fault
            self._failures.update(names)
        elif (
            result and result.firing - self._firing and _is_noisy(result.firing | self._firing, self._windows)
        ):
            selection.dropped[names] = f"noisy: with it, over {MAX_FIRING:.0%} of the windows had an alert"
            self._failures.update(names)
            self._reserves[names] = choice
        else:
            self._take(names, choice)

    def _take(self, names: Names, choice: Choice) -> None:
        self._selection.chosen.append(choice)
        self._uses.update(names)
        self._firing |= choice.result.firing if choice.result else set()

    def _fault_of(self, result: Result) -> str | None:
        assert self._selection.trial is not None
        if _is_noisy(result.firing, self._windows):
            return f"noisy: it fired in {len(result.firing)} of {len(result.judged)} windows"
        if (result.detectable or 0) > MAX_DETECTABLE and not self._selection.trial.is_thinned:
            return "blind: its windows hold too few records for so many combinations"
        return None

    def _why_not(self, name: str) -> str:
        if name in self._found.restated and not self._failures[name]:
            return f"it restates {self._found.restated[name]}"
        if name in self._too_wide:
            return f"too many values for windows of {self._size:,} records"
        return "its monitors were noisy or blind" if self._failures[name] else "it has no partner"


def _is_noisy(firing: Collection[str], windows: Collection[str]) -> bool:
    """Whether alerts are a habit. The longest spell, if it is short, is an event that the sample holds."""
    spells = [len(list(ends)) for fires, ends in groupby(sorted(windows), firing.__contains__) if fires]
    event = min(max(spells, default=0), _LONGEST_EVENT)
    return len(firing) - event > MAX_FIRING * len(windows)


def _title(names: Names, taken: Sequence[str]) -> str:
    title = re.sub(r"\W+", "_", " ".join(names)).strip("_")[:150] or "monitor"
    return f"{title}_{len(taken)}" if title in taken else title


def _column(name: str, found: Survey) -> str | dict[str, Any]:
    if name not in found.bins:
        return name
    return {"field": name, "bins": [int(edge) if edge.is_integer() else edge for edge in found.bins[name]]}
