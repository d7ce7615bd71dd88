"""Chooses the monitors: strong ties first, every useful column covered, and none that is noisy or blind."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from statistics import fmean
from typing import Any

from indep_agent.discovery.measures import excess, like_windows
from indep_agent.discovery.survey import Survey
from indep_agent.discovery.trial import Result, Trial
from indep_agent.progress import Progress
from indep_agent.schema import validate
from indep_agent.topology import Monitor
from indep_agent.units import parse_duration

MIN_SCORE = 0.05
# A monitor that often comes this near its limit in a few weeks passes it in a year.
MAX_UNREST = 0.5

# Two monitors of a column tell it from its partners. A cluster of strong ties must not take every place.
_WANTED_FOR_A_COLUMN = 2
_MOST_FOR_A_COLUMN = 4
_MOST_TRIPLES = 3
# A column with this many monitors in reserve is restless itself, and more partners would not calm it.
_ENOUGH_RESERVES = 2
# Bounds the time of all trials together.
_WINDOWS_IN_ALL = 6_000
# A few weeks cannot show a monitor to be calm: a timetable or a season can keep still for longer.
_FEWEST_WINDOWS, _MOST_WINDOWS = 30, 365
_MOST_TEST_ROWS = 20_000
_MOST_TESTS = 20_000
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


def select(found: Survey, triples: dict[Names, float], progress: Progress) -> Selection:
    """Choose among all pairs, and these triples with their scores."""
    return _Selector(found, triples, progress).select()


class _Selector:
    def __init__(self, found: Survey, triples: dict[Names, float], progress: Progress) -> None:
        self._found, self._triples, self._progress = found, list(triples)[:_MOST_TRIPLES], progress
        self._expected_trials = _WANTED_FOR_A_COLUMN * (len(found.columns) - len(found.restated))
        trial, self._size = None, len(found.sample.rows)
        if found.clock and found.window:
            windows = min(max(_WINDOWS_IN_ALL // self._expected_trials, _FEWEST_WINDOWS), _MOST_WINDOWS)
            trial = Trial(found, parse_duration(found.window), windows)
            self._size = max(trial.window_size, 1)
        self._selection = Selection(trial)
        self._uses, self._failures, self._tried = Counter[str](), Counter[str](), dict[Names, Choice]()
        self._ties = Counter[str]()
        # The monitors that are neither noisy nor calm, with their unrest.
        self._reserves: dict[Names, float] = {}
        self._windows_spent = 0

        originals = [name for name in found.columns if name not in found.restated]
        self._pairs = [pair for pair in combinations(originals, 2) if not found.clock_parts.issuperset(pair)]
        # A restatement is held to its original, unless both merely tell the time.
        self._checks = [
            (of, name) for name, of in found.restated.items() if found.clock_parts.isdisjoint([name, of])
        ]
        # In one small window, chance would decide among the weaker ties.
        size = min(self._size, _MOST_TEST_ROWS)
        count = max(min(_MOST_TEST_ROWS // size, _MOST_TESTS // (len(self._pairs) + 1)), 1)
        samples = [
            {name: column[rows].compacted() for name, column in found.columns.items()}
            for rows in like_windows(list(found.columns.values()), size, count)
        ]
        self._scores = triples | {
            pair: fmean(excess(each[pair[0]].codes, each[pair[1]].codes) for each in samples)
            for pair in self._pairs + self._checks
        }
        self._too_wide = {
            name
            for name, each in samples[0].items()
            if _RECORDS_FOR_A_VALUE * len(each.dictionary) > self._size
        }

    def select(self) -> Selection:
        ranked = sorted(self._pairs, key=lambda names: -self._scores[names])
        ties = [names for names in ranked if self._scores[names] >= MIN_SCORE]
        for names in self._triples:
            self._try(names)
        # Each column's best tie; then a partner that has proved calm; then any; and then a second tie.
        self._cover([*ties, *self._checks], failures=2)
        self._cover((names for names in ranked if any(self._uses[name] for name in names)), failures=6)
        self._cover(ranked, failures=2)
        self._cover(ties, failures=2, wanted=_WANTED_FOR_A_COLUMN)
        selection = self._selection
        for names in sorted(self._reserves, key=self._reserves.__getitem__):
            if any(not self._uses[name] and name not in self._found.restated for name in names):
                del selection.dropped[names]
                self._take(names)
        selection.chosen.sort(key=lambda choice: -choice.strength)
        selection.unwatched = {n: self._why_not(n) for n in self._found.columns if not self._uses[n]}
        return selection

    def _cover(self, candidates: Iterable[Names], *, failures: int, wanted: int = 1) -> None:
        """Try those that have a column with fewer monitors than `wanted`, and fewer `failures` than this.

        Beyond the first, only ties count: a pair of untied columns cannot tell which of them broke.
        """
        uses = self._uses if wanted == 1 else self._ties
        for names in candidates:
            needy = [name for name in names if uses[name] < wanted and self._may_try(name, failures)]
            is_crowded = wanted > 1 and any(self._uses[name] >= _MOST_FOR_A_COLUMN for name in names)
            is_hopeless = not self._too_wide.isdisjoint(names) and self._scores[names] < 4 * MIN_SCORE
            if (
                needy
                and names not in self._tried
                and not is_crowded
                and not is_hopeless
                and not self._try(names)
            ):
                fewest = min(self._uses[name] for name in names)
                self._failures.update(name for name in names if self._uses[name] == fewest)

    def _may_try(self, column: str, failures: int) -> bool:
        """Once the trials have run over their time, a column that has failed gets no more."""
        return self._failures[column] < (failures if self._windows_spent <= _WINDOWS_IN_ALL else 1) and (
            self._uses[column] > 0 or sum(column in names for names in self._reserves) < _ENOUGH_RESERVES
        )

    def _try(self, names: Names) -> bool:
        """Run a monitor over the sample, and take it if it is calm and can see."""
        self._progress("Trying monitors", min(len(self._tried) / self._expected_trials, 1))
        found, trial, dropped = self._found, self._selection.trial, self._selection.dropped
        written: dict[str, Any] = {"columns": [_column(name, found) for name in names]}
        if found.window:
            written["window"] = found.window
        name = _title(names, [choice.name for choice in self._tried.values()])
        result = trial.run(name, validate(Monitor, written, name)) if trial else None
        self._windows_spent += len(result.judged) if result else 0
        self._tried[names] = Choice(name, written, self._scores[names], result)
        if result and result.is_noisy:
            dropped[names] = f"noisy: it fired in {result.firing} of {len(result.judged)} windows"
            if result.changed_once:
                self._reserves[names] = result.unrest
        elif result and result.is_blind and trial and not trial.is_thinned:
            dropped[names] = "blind: it could not see even a change in half of the records"
        elif result and result.unrest > MAX_UNREST:
            dropped[names] = (
                f"noisy: it {'fired now and then' if result.firing else 'often came near to firing'}"
            )
            self._reserves[names] = result.unrest
        else:
            self._take(names)
        return names not in dropped

    def _take(self, names: Names) -> None:
        self._selection.chosen.append(self._tried[names])
        self._uses.update(names)
        self._ties.update(names if self._scores[names] >= MIN_SCORE else ())

    def _why_not(self, name: str) -> str:
        if name in self._found.restated:
            return f"it restates {self._found.restated[name]}"
        if name in self._too_wide:
            return f"too many values for windows of {self._size:,} records"
        return "its monitors were noisy or blind" if self._failures[name] else "it has no partner"


def _title(names: Names, taken: Sequence[str]) -> str:
    title = re.sub(r"\W+", "_", " ".join(names)).strip("_")[:150] or "monitor"
    return f"{title}_{len(taken)}" if title in taken else title


def _column(name: str, found: Survey) -> str | dict[str, Any]:
    if name not in found.bins:
        return name
    return {"field": name, "bins": [int(edge) if edge.is_integer() else edge for edge in found.bins[name]]}
