"""What a window is held against, and what it is found to say. The two kinds of reference both offer this."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from indep_agent.monitoring.drift.codec import Incident
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.monitoring.record import AlertKind, Cell

DriftKind = Literal["pattern", "strength"]
DRIFT_KINDS: tuple[DriftKind, ...] = ("pattern", "strength")
Incidents = Mapping[AlertKind, Incident]
# Why a yardstick takes a change as normal by itself.
Concession = Literal["recurring", "restless"]


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What one window says about one kind of alert, before `for` has its say."""

    reference: Snapshot
    # The size of the change, as a low estimate.
    effect: float
    # About the smallest effect that this comparison is sure to show.
    blur: float
    # Whether the window would start an alert, and whether it ends the one that is firing.
    breach: bool
    clear: bool
    cells: Callable[[], Sequence[Cell]]


@dataclass(frozen=True, kw_only=True)
class Judgement:
    """One window against its reference. It is empty while there is nothing to compare with."""

    reference: Snapshot | None = None
    # The time that all the references cover.
    span: tuple[int, int] | None = None
    shift: float | None = None
    shift_floor: float | None = None
    shift_limit: float | None = None
    detectable: float | None = None
    # How far each column's own distribution is from the reference's in most calm windows.
    usual_changes: Sequence[float] | None = None
    verdicts: Mapping[DriftKind, Verdict] = field(default_factory=dict)


class Yardstick(ABC):
    """What one segment's windows are compared with. Closed windows go through `examine`, then `settle`."""

    @property
    def learning(self) -> bool | None:
        """Whether only a gross change can fire yet. None for a yardstick that does not learn."""
        return None

    @abstractmethod
    def examine(self, window: Snapshot, incidents: Incidents | None) -> Judgement:
        """Compare a window, changing nothing. Without `incidents`, only its figures are wanted."""

    @abstractmethod
    def settle(
        self, window: Snapshot, judgement: Judgement, disturbed_since: int | None
    ) -> Concession | None:
        """Learn from the window just examined. It is calm, or part of an incident that began at that time."""

    @abstractmethod
    def accept(self, window: Snapshot | None) -> None:
        """Take the present incident as normal, from this window on or else from the next."""

    @abstractmethod
    def sole_window(self, window: Snapshot) -> Snapshot | None:
        """The reference of that window, if it is a single window."""

    @abstractmethod
    def forget(self, reference: Snapshot) -> None:
        """Drop what `sole_window` gave."""

    def warnings(self) -> Sequence[str]:
        """What a user should know about the reference."""
        return ()

    @abstractmethod
    def to_parts(self) -> dict[str, bytes]:
        """The state, in named parts."""

    @abstractmethod
    def restore(self, parts: Mapping[str, bytes]) -> None:
        """Take up what `to_parts` gave. Parts with other names are passed over."""


def blur_to_disprove(effect: float, blur: float) -> float:
    """The most blur that a comparison may have, if it is to say that a change of this effect is not there."""
    # Windows of half the size of those that showed a change can still disprove it.
    return max(effect, math.sqrt(2) * blur)
