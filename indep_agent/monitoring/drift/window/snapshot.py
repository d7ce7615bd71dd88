"""One window, as it is compared and as it is kept."""

from dataclasses import dataclass, replace

from indep_agent.monitoring.drift.window.agreement import Agreement
from indep_agent.monitoring.drift.window.profile import Profile
from indep_agent.sketches.base import Estimate
from indep_agent.sketches.sampled.strata import STANDARD_ERRORS


@dataclass(frozen=True)
class Tie:
    """How closely a window's columns are tied, and what is needed to compare that with another's."""

    count: int
    excess: float
    noise_floor: float
    # The standard error that sampling in the sketch adds to the excess; 0 while it is exact.
    sketch_error: float
    # Given only for a wide table, whose distance saturates.
    agreement: float | None = None
    agreement_error: float = 0.0


@dataclass(frozen=True)
class Snapshot:
    """A stretch of time, its table and its tie."""

    start: int
    end: int
    profile: Profile
    tie: Tie

    def trimmed(self, max_cells: int) -> "Snapshot":
        """The bounded copy that is kept as a reference."""
        return replace(self, profile=self.profile.trimmed(max_cells))


def tie_of(estimate: Estimate, agreement: Agreement | None) -> Tie | None:
    """The tie that an estimate shows, or None if it has no excess."""
    if estimate.excess is None or estimate.noise_floor is None:
        return None
    tie = Tie(estimate.count, float(estimate.excess), float(estimate.noise_floor), sketch_error(estimate))
    if agreement is None or not agreement.is_wide:
        return tie
    return replace(tie, agreement=agreement.value, agreement_error=agreement.error)


def sketch_error(estimate: Estimate) -> float:
    """The standard error of the distance, from the width of its interval."""
    return float((estimate.upper or 0) - (estimate.lower or 0)) / (2 * STANDARD_ERRORS)
