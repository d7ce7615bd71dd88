"""The number of records in a window, against what is usual at that time of the week."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Any, NamedTuple

import msgspec

from indep_agent.monitoring.drift.per_cell import CellNoise
from indep_agent.monitoring.drift.rhythm import Clock
from indep_agent.monitoring.drift.signal import (
    Comparison,
    Departure,
    Explanation,
    Finding,
    NeededValue,
    Rule,
    Signal,
    Statistic,
    Summary,
    Verdict,
    Window,
)
from indep_agent.monitoring.drift.stored import decode
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.phrases import in_segment, rounded, since
from indep_agent.topology import Monitor
from indep_agent.units import DAY, HOUR, format_duration

_WEEK = 7 * DAY
# The first day of 1970 was a Thursday.
_WEEKEND = (2, 3)
# How far one window moves the level, and one week the rate of its hour.
_LEVEL_STEP, _RATE_STEP = 0.2, 0.4
_DAYS_TO_COMPARE = 2
_ENOUGH_TO_TELL = 50
_LOWEST_LEVEL = 0.001


class Forecast(NamedTuple):
    """The records to expect in an hour, and how far to trust that, from 0 to 1."""

    rate: float
    trust: float


@dataclass(frozen=True)
class Rates(Summary):
    """Records an hour, by the hour of the week on the local clock. A long window counts at its middle."""

    start: int
    end: int
    by_hour: dict[int, float]
    # How many times those rates the last windows had. It follows growth faster than each hour can.
    level: float = 1.0
    # The rate of the last windows, whatever their hour.
    recent: float = 0.0
    # True for the pool of one regime of a rhythm. It has one rate, since the rhythm knows its hours.
    has_one_rate: bool = False

    def forecast(self, hour: int) -> Forecast:
        """From the same hour of earlier weeks, or else of other days, or else from the last windows."""
        if self.has_one_rate or hour in self.by_hour:
            return Forecast(self.recent if self.has_one_rate else self.level * self.by_hour[hour], 1)
        days = {at // 24: rate for at, rate in self.by_hour.items() if at % 24 == hour % 24}
        alike = [rate for day, rate in days.items() if (day in _WEEKEND) == (hour // 24 in _WEEKEND)]
        if len(alike) >= _DAYS_TO_COMPARE:
            return Forecast(self.level * median(alike), 1)
        # Nothing tells what a first weekend is like, and little what a first night is.
        is_new_day = hour // 24 in _WEEKEND and any(at // 24 not in _WEEKEND for at in self.by_hour)
        return Forecast(self.level * median(days.values()) if days else self.recent, 0 if is_new_day else 0.5)

    def joined(self, newer: "Rates", *, keeping: float) -> "Rates":
        ((hour, rate),) = newer.by_hour.items()
        forecast, level = self.forecast(hour), self.level
        if forecast.trust == 1 and not self.has_one_rate and min(rate, forecast.rate) > 0:
            level *= min(max(rate / forecast.rate, 0.5), 2) ** _LEVEL_STEP
        # The windows of one hour share a week's step between them.
        step = _RATE_STEP * min((newer.end - newer.start) / HOUR, 1)
        known = self.by_hour.get(hour, rate / level)
        by_hour = self.by_hour | {hour: known + step * (rate / level - known)}
        recent = self.recent + (_LEVEL_STEP if self.has_one_rate else 0.5) * (rate - self.recent)
        start = max(self.start, newer.end - 4 * max(_WEEK, newer.end - newer.start))
        return Rates(start, newer.end, by_hour, level, recent, self.has_one_rate)

    def changed_to(self, window: "Rates") -> "Rates":
        """A new level, with the same week."""
        if not (expected := self.forecast(next(iter(window.by_hour))).rate):
            return window
        level = self.level * max(window.recent / expected, _LOWEST_LEVEL)
        return replace(self, end=window.end, level=level, recent=window.recent)

    def trimmed(self, cells: int) -> "Rates":
        return replace(self, by_hour={}, has_one_rate=True)


class StoredRates(msgspec.Struct):
    """The stored form of `Rates`."""

    start: int
    end: int
    by_hour: list[tuple[int, float]]
    level: float
    recent: float
    has_one_rate: bool


@dataclass
class VolumeDeparture(Departure[Rates]):
    """A window's count against its forecast."""

    count: int = 0
    expected: float = 0.0
    trust: float = 0.0
    where: str = ""
    when: str = ""

    @property
    def is_trusted(self) -> bool:
        """Whether the forecast rests on this very time of the week, or of enough days like it."""
        return self.reference.forecast(next(iter(self.window.by_hour))).trust == 1

    def explain(self, verdict: Verdict) -> Explanation:
        length = format_duration(self.window.end - self.window.start)
        usual = f"usually about {rounded(self.expected)} at this time"
        if self.count:
            way = "fallen" if self.count < self.expected else "risen"
            records = f"{self.count:,} records in {length}"
            message = f"The volume{self.where} has {way} {self.when}: {records}, {usual}."
        else:
            message = f"No record{self.where} has come {self.when}. In {length} there are {usual}."
        needed = [(0, 0, min(self.expected / 2, _ENOUGH_TO_TELL))] if self.count < self.expected else []
        details = {"columns": (), "affected": round(abs(self.count - self.expected))}
        return Explanation(message, details, needed_values=needed)

    def has_values(self, needed: Sequence[NeededValue]) -> bool:
        """A fall is not over at a time when few records are due, or that has not been seen yet."""
        return all(
            self.count >= fewest or (self.trust and self.expected >= fewest) for _, _, fewest in needed
        )


class VolumeSignal(Signal[Rates]):
    """Watches how many records come. Empty windows are judged too."""

    prefix = "volume."
    needs_records = follows_reference = skips_borderline_windows = False
    is_judged_early = True

    def __init__(self, monitor: Monitor, segment: str | None, tuning: Tuning) -> None:
        self._monitor, self._where, self._tuning = monitor, in_segment(monitor, segment), tuning
        self._clock = Clock.of(monitor)
        self.rules = {"volume": Rule(monitor.alerts.min_effect("volume"), tuning.gross_volume, False, 2)}

    def summarise(self, window: Window, like: Rates | None) -> Rates | None:
        if not window.is_whole:
            return None
        rate = max(window.sketch.count, 0) * HOUR / (window.end - window.start)
        # A window of days is judged by its weekday alone, so that a change of the clocks does not move it.
        width = DAY if window.end - window.start > DAY / 2 else HOUR
        hour = self._clock.reading(window.start, window.end) % _WEEK // width * width // HOUR
        return Rates(
            window.start, window.end, {0 if window.end - window.start > 2 * DAY else hour: rate}, recent=rate
        )

    def compare(self, window: Rates, reference: Rates, noise: CellNoise) -> VolumeDeparture:
        tuning, settings, hours = self._tuning, self._monitor.alerts, (window.end - window.start) / HOUR
        hour = next(iter(window.by_hour))
        forecast, count = reference.forecast(hour), round(window.recent * hours)
        expected = forecast.rate * hours
        effect, errors = abs(count - expected) / max(count, expected, 1), self._errors(count, expected)
        # Clocks change and shops open early, so a short window may also be like the hours beside it.
        beside = [
            reference.forecast((hour + step) % (_WEEK // HOUR)) for step in ((-1, 1) if hours <= 1 else ())
        ]
        rates = [forecast.rate, *(each.rate for each in beside if each.trust == 1)]
        nearest = min(max(count, min(rates) * hours), max(rates) * hours)
        evidence = (
            self._errors(count, nearest) * forecast.trust * (max(count, nearest) >= settings.min_count / 2)
        )
        statistic = Statistic(
            evidence, errors * max(forecast.trust, 0.5), tuning.volume_errors, tuning.volume_factor
        )
        error = math.hypot(tuning.volume_error, math.sqrt(settings.burst / max(expected, 1)))
        finding = Finding("volume", effect, {"volume": statistic}, ("volume", error / 2))
        is_real = evidence > tuning.regime_nearness * tuning.volume_errors
        when = since(window.start, self._monitor)
        return VolumeDeparture(
            window, reference, [finding], effect, is_real, count, expected, forecast.trust, self._where, when
        )

    def _errors(self, count: int, expected: float) -> float:
        """How many standard errors apart they are. A part of the error is Poisson's, and a part a share."""
        deviance = 2 * (count * math.log(max(count, 1) / max(expected, 0.5)) - count + max(expected, 0.5))
        ratio = math.log((count + 0.5) / (expected + 0.5)) / self._tuning.volume_error
        return math.sqrt(1 / (self._monitor.alerts.burst / max(deviance, 1e-9) + 1 / max(ratio**2, 1e-9)))

    def describe(self, subject: str) -> str:
        return f"the volume{self._where}"

    def to_stored(self, summary: Rates) -> StoredRates:
        by_hour = sorted(summary.by_hour.items())
        return StoredRates(
            summary.start, summary.end, by_hour, summary.level, summary.recent, summary.has_one_rate
        )

    def from_stored(self, stored: msgspec.Raw) -> Rates:
        read = decode(stored, StoredRates)
        return Rates(read.start, read.end, dict(read.by_hour), read.level, read.recent, read.has_one_rate)

    def figures(self, window: Window, comparison: Comparison[Rates] | None) -> dict[str, Any]:
        if comparison is None:
            return {}
        departure, (verdict,) = comparison.departure, comparison.verdicts
        assert isinstance(departure, VolumeDeparture)
        # The resolution is half of the fall, on the log scale, that reaches the limit.
        fall = max(1 - math.exp(-2 * verdict.resolution), verdict.effect_needed)
        is_watched = (
            verdict.effect_needed
            and departure.trust
            and 2 * departure.expected >= self._monitor.alerts.min_count
        )
        return {
            "expected_count": round(departure.expected),
            "detectable_volume": round(fall, 3) if is_watched else None,
        }
