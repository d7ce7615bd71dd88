"""One window, as it is compared and as it is kept."""

from dataclasses import dataclass, replace

from indep_agent.monitoring.drift.window.profile import Profile


@dataclass(frozen=True)
class Snapshot:
    start: int
    end: int
    profile: Profile
    excess: float
    noise_floor: float
    # The standard error that sampling in the sketch adds to the excess; 0 while it is exact.
    sketch_error: float

    def trimmed(self, max_cells: int) -> "Snapshot":
        return replace(self, profile=self.profile.trimmed(max_cells))
