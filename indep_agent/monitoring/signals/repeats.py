"""The share of the records that repeat a value of the monitor's `unique` field."""

import math
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from indep_agent.data.columns import Hashes
from indep_agent.monitoring.drift.per_cell import CellNoise, PerCell
from indep_agent.monitoring.drift.signal import (
    Comparison,
    Departure,
    Explanation,
    Finding,
    Rule,
    Signal,
    Statistic,
    Summary,
    Verdict,
    Window,
)
from indep_agent.monitoring.drift.stored import decode
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.phrases import in_segment, percent, plain, since
from indep_agent.sketches.fields.sketch import FieldsSketch
from indep_agent.topology import Monitor

# With this, a sampled value is remembered for eight windows.
_KEEPING = 0.6


@dataclass(frozen=True)
class Repeats(Summary):
    """The sampled records of one or several windows, and how many of them repeat a value within a window."""

    start: int
    end: int
    sampled: float
    repeats: float
    # Of a single window, and not stored: its records, and the values of its sample.
    records: int = 0
    hashes: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))

    def joined(self, newer: "Repeats", *, keeping: float) -> "Repeats":
        sampled, repeats = keeping * self.sampled + newer.sampled, keeping * self.repeats + newer.repeats
        return Repeats(self.start, newer.end, sampled, repeats)


class StoredRepeats(msgspec.Struct):
    """The stored form of `Repeats`."""

    start: int
    end: int
    sampled: float
    repeats: float


@dataclass
class RepeatsDeparture(Departure[Repeats]):
    """A window's share of repeats, counting those of values in the last few windows."""

    share: float = 0.0
    column: str = ""
    ending: str = ""

    def explain(self, verdict: Verdict) -> Explanation:
        usual = percent(self.reference.repeats / self.reference.sampled)
        share = f"about {percent(self.share)} of the records{self.ending}"
        message = f"{plain(self.column)} repeats in {share}, usually {usual}."
        affected = round(verdict.finding.effect * self.window.records)
        return Explanation(message, {"columns": (self.column,), "affected": affected})

    def running_sums(self, before: PerCell) -> PerCell:
        """The values of the last windows, each with a number that fades."""
        return before.plus(self.window.hashes, np.ones(len(self.window.hashes)), keeping=_KEEPING)


class RepeatsSignal(Signal[Repeats]):
    """Watches for records that come twice, in a sample of the values of a field that should not repeat."""

    prefix = "repeats."
    follows_reference = False
    is_judged_early = True

    def __init__(self, monitor: Monitor, segment: str | None, tuning: Tuning) -> None:
        self._monitor, self._where, self._tuning = monitor, in_segment(monitor, segment), tuning
        self.rules = {"repeats": Rule(monitor.alerts.min_effect("pattern"), tuning.gross_field, False, 2)}

    def summarise(self, window: Window, like: Repeats | None) -> Repeats | None:
        assert isinstance(window.sketch, FieldsSketch)
        sample = window.sketch.ids()
        counts = sample.counts[is_present := sample.counts > 0]
        if not len(counts):
            return None
        sampled, repeats = float(counts.sum()), float((counts - 1).sum())
        return Repeats(
            window.start, window.end, sampled, repeats, window.sketch.count, sample.hashes[is_present]
        )

    def compare(self, window: Repeats, reference: Repeats, noise: CellNoise) -> RepeatsDeparture:
        # Only some sliding windows are told the earlier values, so an alert on those would flap.
        earlier = noise.running if self._monitor.span == 1 else PerCell()
        tuning, seen_before = self._tuning, int(np.count_nonzero(earlier.at(window.hashes)))
        share, usual = (window.repeats + seen_before) / window.sampled, reference.repeats / reference.sampled
        # On the arcsine scale, where chance does not depend on the share. Each value is one draw.
        error = math.sqrt(
            1 / max(window.sampled - window.repeats, 1) + 1 / max(reference.sampled - reference.repeats, 1)
        )
        errors = max(2 * (math.asin(math.sqrt(share)) - math.asin(math.sqrt(usual))) / error, 0)
        statistic = Statistic(errors, errors, tuning.repeats_errors, tuning.repeats_factor)
        finding = Finding("repeats", share - usual, {"repeats": statistic}, ("repeats", error / 2))
        is_real = errors > tuning.repeats_errors
        ending = f"{self._where} {since(window.start, self._monitor)}"
        column = self._monitor.unique or ""
        return RepeatsDeparture(
            window, reference, [finding], abs(share - usual), is_real, share, column, ending
        )

    def describe(self, subject: str) -> str:
        return f"the share of repeats of {plain(self._monitor.unique or '')}{self._where}"

    def to_stored(self, summary: Repeats) -> StoredRepeats:
        return StoredRepeats(summary.start, summary.end, summary.sampled, summary.repeats)

    def from_stored(self, stored: msgspec.Raw) -> Repeats:
        read = decode(stored, StoredRepeats)
        return Repeats(read.start, read.end, read.sampled, read.repeats)

    def figures(self, window: Window, comparison: Comparison[Repeats] | None) -> dict[str, Any]:
        if comparison and isinstance(comparison.departure, RepeatsDeparture):
            return {"repeats": round(comparison.departure.share, 6)}
        summary = self.summarise(window, None)
        return {"repeats": round(summary.repeats / summary.sampled, 6)} if summary else {}
