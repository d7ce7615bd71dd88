"""What the judge needs from a reference: to choose the summary that a window is compared with."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence

from indep_agent.monitoring.drift.assessment import Alert, Assessment
from indep_agent.monitoring.drift.model import Model
from indep_agent.monitoring.drift.signal import Ending, Summary

# Compares a window with a reference summary, under a model's limits. The judge supplies it.
Assess = Callable[[Summary, Summary, Model], Assessment]


class Reference(ABC):
    """The calm windows of one signal and segment. A closed window goes through `choose`, and then `learn`."""

    # The limits. A reference that learns none has an empty model.
    model: Model

    @property
    @abstractmethod
    def latest(self) -> Summary | None:
        """The summary that the next window will most likely be compared with."""

    @abstractmethod
    def choose(self, window: Summary, firing: Collection[Alert]) -> Assessment | None:
        """The window against the summary that it should be like, or None if there is none.

        Changes nothing.
        """

    def since_the_change(self, window: Summary) -> Assessment | None:
        """The window against the earlier windows of the alert that is firing, if those are kept."""
        return None

    def expects_a_change(self, window: Summary) -> bool:
        """Whether the clock may make this window unlike the ones before it."""
        return False

    @abstractmethod
    def learn(self, window: Summary, assessment: Assessment | None, alert_began: int | None) -> Ending | None:
        """Take in a closed window, which is calm or is part of an alert that began at that time.

        Returns a reason to end the alerts, if the reference has taken the change as normal by itself.
        """

    @abstractmethod
    def accept(self, window: Summary | None, still_firing: Collection[str]) -> None:
        """Take the change as normal, from this window on or else from the next, except for some subjects."""

    @abstractmethod
    def forget_until(self, end: int) -> None:
        """Drop the stream's first window, which ends then, because it turned out to be partial."""

    def warnings(self) -> Sequence[str]:
        """What a user should know about the reference."""
        return ()

    @abstractmethod
    def to_parts(self) -> dict[str, bytes]:
        """The state, in named parts."""

    @abstractmethod
    def restore(self, parts: Mapping[str, bytes]) -> None:
        """Take up what `to_parts` gave. Parts with other names are passed over."""
