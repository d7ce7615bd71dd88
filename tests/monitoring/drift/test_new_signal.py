"""A signal written here, with no change to the judge, gets learning, rhythms, references and storage."""

from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np
import pytest

import indep_agent.monitoring.drift
from indep_agent.monitoring.assessor import Assessor
from indep_agent.monitoring.drift.signal import (
    Departure,
    Explanation,
    Finding,
    Rule,
    Signal,
    Statistic,
    Summary,
)
from indep_agent.monitoring.drift.stored import decode
from indep_agent.monitoring.drift.tuning import TUNING
from indep_agent.units import HOUR
from tests.support.drift import agreeing, sketch_of
from tests.support.monitors import monitor


@dataclass(frozen=True)
class Size(Summary):
    start: int
    end: int
    records: float

    def joined(self, newer, *, keeping):
        return Size(self.start, newer.end, 0.8 * self.records + 0.2 * newer.records)


class StoredSize(msgspec.Struct):
    start: int
    end: int
    records: float


class Shrinking(Departure):
    def explain(self, verdict):
        return Explanation(f"{self.window.records:.0f} records, usually {self.reference.records:.0f}.")


class Shrinks(Signal):
    """Fires when a window has a fifth fewer records than its reference."""

    prefix, needs_records = "size.", False

    def __init__(self, statistics=("fall",)):
        self.rules, self.statistics = {"pattern": Rule(0.2, 0.5, doubts_small_effects=False)}, statistics

    def summarise(self, window, like):
        return Size(window.start, window.end, window.sketch.count)

    def compare(self, window, reference, noise):
        fall = (reference.records - window.records) / max(reference.records, 1)
        statistic = Statistic(fall, abs(fall), chance=0.1, factor=3)
        finding = Finding("pattern", fall, dict.fromkeys(self.statistics, statistic), ("fall", 1))
        return Shrinking(window, reference, [finding], abs(fall), abs(fall) > 0.2)

    def describe(self, subject):
        return "the size"

    def to_stored(self, summary):
        return StoredSize(summary.start, summary.end, summary.records)

    def from_stored(self, stored):
        read = decode(stored, StoredSize)
        return Size(read.start, read.end, read.records)


def play(counts, signals=None, tuning=TUNING, **alerts):
    """A "!" for each window in which it fires, and the events. It is stored and restored after each."""
    settings, parts, firing, events = monitor(window="1h", alerts=alerts), {}, "", []
    for hour, count in enumerate(counts):
        assessor = Assessor("m", settings, None, [signals(hour) if signals else Shrinks()], tuning)
        assessor.restore(parts)
        sketch = agreeing(0.5, count) if count else sketch_of({})
        record, own = assessor.assess(sketch, (hour * HOUR, (hour + 1) * HOUR), final=True)
        parts, firing, events = assessor.to_parts(), firing + ".!"[bool(record.alerts)], events + own
    return firing, events


@pytest.mark.parametrize("reference", ["auto", "previous", {"trailing": "4h"}, {"period": "3h"}, "pinned"])
def test_it_fires_and_resolves_under_every_reference_and_judges_an_empty_window(reference):
    firing, events = play([1000] * 10 + [0, 600, 1000], reference=reference)
    assert firing == "." * 10 + "!!."
    assert [event.message for event in events] == [
        "0 records, usually 1000.",
        "The size is back to what it was before.",
    ]


def test_it_learns_its_limit():
    noisy = (4 * np.random.default_rng(0).integers(210, 290, 30)).tolist()
    assert play([*noisy, 720])[0] == "." * 31
    assert play([1000] * 30 + [720])[0] == "." * 30 + "!"
    assert play([*noisy, 720], sensitivity=2)[0][-1] == "!"


def test_it_learns_a_rhythm():
    assert play([0 if hour % 24 == 20 else 1000 for hour in range(24 * 6)])[0].count("!") == 3


def test_a_statistic_can_be_added_to_stored_state():
    def signals(hour):
        return Shrinks(("fall",) if hour < 9 else ("new", "fall"))

    assert play([1000] * 10 + [700, 1000], signals)[0] == "." * 10 + "!."


def test_the_tuning_can_be_varied():
    counts = [1000] * 4 + [700]
    assert (play(counts)[0], play(counts, tuning=replace(TUNING, windows_needed=2))[0]) == (".....", "....!")


def test_the_judge_imports_no_signal():
    sources = list(Path(indep_agent.monitoring.drift.__file__).parent.glob("*.py"))
    assert sources
    assert [
        path.name for path in sources if "import indep_agent.monitoring.signals" in path.read_text()
    ] == []
    assert [path.name for path in sources if "from indep_agent.monitoring.signals" in path.read_text()] == []
