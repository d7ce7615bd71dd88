"""How closely the columns of one window are tied, in the form that is compared and kept."""

from dataclasses import dataclass, replace

from indep_agent.monitoring.signals.table.agreement import Agreement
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
    # With `unit`, how many of the window's records were worth one independent draw.
    burst: float = 1.0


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
