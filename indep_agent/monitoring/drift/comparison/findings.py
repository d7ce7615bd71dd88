"""A window against a few reference windows: the typical comparison, and what it says about an alert."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from indep_agent.monitoring.drift.comparison.reroute import Reroute, find_reroute
from indep_agent.monitoring.drift.comparison.shift import (
    SIGNIFICANCE,
    SIGNIFICANCE_TO_GO_ON,
    Shift,
    measure_shift,
)
from indep_agent.monitoring.drift.comparison.strength import Move
from indep_agent.monitoring.drift.window.snapshot import Snapshot

Change = Shift | Reroute | Move


@dataclass(frozen=True)
class Comparison:
    """The change from one reference window."""

    change: Change
    reference: Snapshot
    # About the smallest effect that windows of these sizes are sure to show.
    blur: float

    def is_breach(self, min_effect: float) -> bool:
        """Whether the change is both large enough and significant."""
        return self.change.effect >= min_effect and self.change.p_value < SIGNIFICANCE

    def is_clear(self, min_effect: float, hysteresis: float, max_blur: float) -> bool:
        """Whether the window is enough like the reference to end an alert."""
        # Too few records show nothing, and a quiet night must not make an incident the reference.
        if self.blur > max_blur:
            return False
        if not hysteresis:
            return not self.is_breach(min_effect)
        small = self.change.effect < min_effect * (1 - hysteresis)
        return small or self.change.p_value > SIGNIFICANCE_TO_GO_ON


def compare_pattern(window: Snapshot, references: Sequence[Snapshot], burst: int) -> Comparison | None:
    """The typical change in which values go together. None if no reference has values in common."""

    def measure(old: Snapshot) -> Change | None:
        shift = measure_shift(window.profile, old.profile, burst)
        reroute = find_reroute(window.profile, old.profile, burst, shift.floor if shift else 0)
        if shift and reroute and shift.p_value < SIGNIFICANCE and 2 * shift.effect >= reroute.effect:
            return shift  # the fit has seen it too
        return reroute or shift

    return _typical(measure, window, references, burst)


def compare_strength(window: Snapshot, references: Sequence[Snapshot], burst: int) -> Comparison | None:
    """The typical change in how closely the columns are tied."""
    return _typical(lambda old: Move(window, old, burst), window, references, burst)


def _typical(
    measure: Callable[[Snapshot], Change | None], window: Snapshot, references: Sequence[Snapshot], burst: int
) -> Comparison | None:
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
