"""The rule: whether a window's departure starts an alert, and whether it ends one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from indep_agent.monitoring.drift.model import MISFIT, Model, Usual
from indep_agent.monitoring.drift.signal import Departure, Finding, NeededValue, Rule, Verdict
from indep_agent.monitoring.record import AlertKind
from indep_agent.topology.alerts import Alerts
from indep_agent.units import DAY


class Trend(NamedTuple):
    """How a firing alert's effect has moved, over windows that do not overlap.

    It begins with the alert, and again whenever most of the change has been repaired.
    """

    first: float
    last: float
    # The end of the last window.
    until: int
    # The most that the effect has risen from one window to the next.
    steepest: float = 0.0

    def followed_by(self, effect: float, start: int, end: int) -> "Trend":
        """With the effect in one more window."""
        if start < self.until:
            return self
        if effect < self.last / 2:
            return Trend(effect, effect, end)
        return Trend(self.first, effect, end, max(self.steepest, effect - self.last))


@dataclass
class Alert:
    """An alert that is firing, or waiting out its `for`."""

    kind: AlertKind
    subject: str
    id: str
    # The end of the first window in breach; 0 for the whole stream.
    began: int
    breaches: int = 0
    firing: bool = False
    # The effect with which it fired.
    effect: float = 0.0
    # A comparison with a coarser resolution has too few records to show a recovery.
    max_resolution: float = 1.0
    # Nor can a window that lacks these values show one.
    needed_values: list[NeededValue] = field(default_factory=list)
    # Nor can one whose last stretch was in breach by itself.
    is_still_gross: bool = False
    # It has ended, and its change has yet to be taken into the reference.
    is_accepted: bool = False
    trend: Trend | None = None
    # How many windows in a row have shown a further change, which is waiting out its own `for`.
    further_breaches: int = 0


class Assessment:
    """One departure, held against a model's limits and the monitor's settings.

    A finding is in breach if one of its statistics is over its limit, and its effect is at least the minimum.
    While a limit is still being learned, both must be gross. `learns` is False for a reference that learns
    no limits, and so is never waited for. With `only_gross`, changes must always be gross.
    """

    def __init__(
        self,
        departure: Departure[Any],
        model: Model,
        rules: Mapping[AlertKind, Rule],
        settings: Alerts,
        *,
        learns: bool,
        only_gross: bool = False,
    ) -> None:
        self.departure, self._model, self._rules, self._settings = departure, model, rules, settings
        self._learns, self._only_gross = learns, only_gross
        self.verdicts = [self._verdict(finding) for finding in departure.findings]
        # The time that the reference covers.
        self.span = departure.reference.start, departure.reference.end
        # How near the window is to firing, by evidence alone: 1 is at the limit.
        self.nearness = max((verdict.score / verdict.score_needed for verdict in self.verdicts), default=0.0)

    @property
    def is_breach(self) -> bool:
        """Whether the window would start any alert."""
        return any(verdict.is_breach for verdict in self.verdicts)

    @property
    def is_plainly_calm(self) -> bool:
        """Whether the reference predicts the window so well that no other need be tried."""
        if self._only_gross:
            return self.nearness < 1 / self._model.tuning.marginal_score
        highest = max((verdict.score for verdict in self.verdicts), default=0.0)
        return highest < 1 / self._model.tuning.marginal_score and not self.departure.is_real

    def is_gross(self, verdict: Verdict) -> bool:
        """Whether one of its verdicts is a breach that would fire even while the limits are being learned."""
        return (
            verdict.is_breach
            and verdict.score > self._model.tuning.gross_score
            and verdict.finding.effect >= self._rules[verdict.finding.kind].gross_effect
        )

    def verdict_on(self, kind: AlertKind, subject: str) -> Verdict | None:
        """The verdict on one alert, if the departure has a finding for it."""
        return next(
            (v for v in self.verdicts if (v.finding.kind, v.finding.subject) == (kind, subject)), None
        )

    def ends(self, alert: Alert) -> bool:
        """Whether the window shows that the data has recovered from a firing alert."""
        if (verdict := self.verdict_on(alert.kind, alert.subject)) is None:
            return True
        return (
            not alert.is_still_gross
            and self.departure.has_values(alert.needed_values)
            and self._is_clear(verdict, alert.effect, alert.max_resolution)
        )

    def has_drifted(self, alert: Alert) -> bool:
        """Whether the data has crept on since the alert fired, and further than it had jumped then.

        A fault is a step, after which the effect stays level. Drift keeps adding small steps, so the frozen
        reference falls ever further behind and the alert could never resolve.
        """
        if (trend := alert.trend) is None:
            return False
        tuning, window = self._model.tuning, self.departure.window
        usual = self._model.usual.get(MISFIT, Usual())
        small_step = max(usual.high, tuning.daily_drift * min((window.end - window.start) / DAY, 1))
        jump = trend.first - usual.median if trend.first >= alert.effect / 2 else 0
        least = max(jump, tuning.drift_steps * trend.steepest, tuning.trifling_misfit)
        return trend.steepest <= small_step and trend.last - trend.first > least

    def disproves(self, breach: Verdict) -> bool:
        """Whether this reference is near enough to the window to excuse its breach against another."""
        verdict = self.verdict_on(breach.finding.kind, breach.finding.subject)
        return verdict is None or self._is_clear(verdict, 0.0, resolution_to_disprove(breach))

    def _is_clear(self, verdict: Verdict, fired_with: float, max_resolution: float) -> bool:
        # Too few records show nothing, so a quiet night ends no alert.
        if verdict.resolution > max_resolution:
            return False
        finding, easing = verdict.finding, 1 - self._settings.hysteresis
        rule = self._rules[finding.kind]
        if verdict.score < easing**rule.hysteresis_steps or finding.effect < easing * (rule.min_effect or 0):
            return True
        # After a large fault the running sums point its way for a while, and would magnify any noise.
        own = (score for name, score in verdict.scores.items() if not finding.statistics[name].running)
        return finding.effect < fired_with / 2 and max(own) < verdict.score_needed

    def _verdict(self, finding: Finding) -> Verdict:
        tuning, rule = self._model.tuning, self._rules[finding.kind]
        limits = {name: self._model.limit(name, each) for name, each in finding.statistics.items()}
        is_learning = self._learns and not any(limit.is_learned for limit in limits.values())
        must_be_gross = is_learning or self._only_gross
        weight = self._settings.sensitivity
        if rule.doubts_small_effects:
            penalty = tuning.small_effect_penalty
            weight *= min(max(finding.effect / (penalty * (rule.min_effect or 1)), 1 / penalty), 1)
        score_needed = tuning.gross_score if must_be_gross else 1.0
        reaches, scores = {}, {}
        for name, statistic in finding.statistics.items():
            reaches[name] = math.hypot(limits[name].reach, statistic.known / score_needed)
            scores[name] = weight * (statistic.evidence - limits[name].centre) / reaches[name]
        effect_needed = max(rule.min_effect, rule.gross_effect * must_be_gross) if rule.min_effect else 0.0
        scaled, effect_per_unit = finding.effect_scale
        resolution = score_needed * reaches[scaled] * effect_per_unit / self._settings.sensitivity
        firing_at = {name: limits[name].centre + score_needed * reaches[name] / weight for name in scores}
        return Verdict(finding, scores, firing_at, score_needed, effect_needed, resolution)


def resolution_to_disprove(breach: Verdict) -> float:
    """The coarsest resolution with which another comparison can say that this change is not there."""
    # Windows of half the size of those that showed a change can still disprove it.
    return max(breach.finding.effect, math.sqrt(2) * breach.resolution)
