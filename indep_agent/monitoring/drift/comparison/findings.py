"""What one window says about each kind of alert, before `for` and the alert's history have their say."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from indep_agent.monitoring.drift.comparison.reroute import Reroute, find_reroute
from indep_agent.monitoring.drift.comparison.shift import (
    SIGNIFICANCE,
    SIGNIFICANCE_TO_GO_ON,
    Shift,
    measure_shift,
)
from indep_agent.monitoring.drift.comparison.strength import Move
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.topology.alerts import Threshold

# Windows of half the size of those that showed a change can still disprove it.
_BLUR_SLACK = math.sqrt(2)

Pattern = Shift | Reroute
Change = TypeVar("Change", Pattern, Move)


@dataclass(frozen=True)
class Comparison(Generic[Change]):
    change: Change
    reference: Snapshot
    # About the smallest effect that windows of these sizes are sure to show.
    blur: float

    def is_breach(self, min_effect: float) -> bool:
        return self.change.effect >= min_effect and self.change.p_value < SIGNIFICANCE

    @property
    def blur_to_disprove(self) -> float:
        """The most that a comparison may have if it is to say that this change is not there."""
        return max(self.change.effect, _BLUR_SLACK * self.blur)

    def is_clear(self, min_effect: float, hysteresis: float, max_blur: float) -> bool:
        # Too few records show nothing, and a quiet night must not make an incident the reference.
        if self.blur > max_blur:
            return False
        if not hysteresis:
            return not self.is_breach(min_effect)
        small = self.change.effect < min_effect * (1 - hysteresis)
        return small or self.change.p_value > SIGNIFICANCE_TO_GO_ON


def compare_pattern(
    window: Snapshot, references: Sequence[Snapshot], burst: int
) -> Comparison[Pattern] | None:
    def measure(old: Snapshot) -> Pattern | None:
        shift = measure_shift(window.profile, old.profile, burst)
        reroute = find_reroute(window.profile, old.profile, burst, shift.floor if shift else 0)
        if shift and reroute and shift.p_value < SIGNIFICANCE and 2 * shift.effect >= reroute.effect:
            return shift  # the fit has seen it too
        return reroute or shift

    return _typical(measure, window, references, burst)


def compare_strength(window: Snapshot, references: Sequence[Snapshot], burst: int) -> Comparison[Move] | None:
    return _typical(lambda old: Move(window, old, burst), window, references, burst)


def _typical(
    measure: Callable[[Snapshot], Change | None], window: Snapshot, references: Sequence[Snapshot], burst: int
) -> Comparison[Change] | None:
    """The median comparison, so that a window has to differ from most of its references.

    Adding the references up would not do: windows with different marginals make an association in their sum.
    """
    found = [
        Comparison(change, old, 3 * math.sqrt(burst / window.profile.count + burst / old.profile.count))
        for old in references
        if (change := measure(old)) is not None
    ]
    found.sort(key=lambda comparison: comparison.change.effect)
    return found[(len(found) - 1) // 2] if found else None


def is_outside(threshold: Threshold, low: float, high: float, margin: float = 0) -> bool:
    """Whether an excess between `low` and `high` is surely outside the range, drawn in by `margin`."""
    above = threshold.max is not None and low > threshold.max - margin
    below = threshold.min is not None and high < threshold.min + margin
    return above or below
