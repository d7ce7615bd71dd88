"""`reference: {file: ...}`: every window is compared with the summary of one file."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import msgspec

from indep_agent.monitoring.drift import stored
from indep_agent.monitoring.drift.assessment import Alert, Assessment
from indep_agent.monitoring.drift.model import Model
from indep_agent.monitoring.drift.reference import Assess, Reference
from indep_agent.monitoring.drift.signal import Ending, Signal, Summary, Window
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.topology import Monitor
from indep_agent.topology.file_summary import FileSummary

_ACCEPTED = "accepted"


class _StoredAcceptance(msgspec.Struct):
    """What has been accepted since the file with this digest became the reference."""

    digest: str
    # The file's pool with the accepted changes in it, in the signal's own form. Nil if there are none yet.
    pool: msgspec.Raw
    # The subjects that are still firing, while an acceptance waits for the next window.
    waiting: list[str] | None


def learn_from_file(
    signal: Signal[Any], whole: Window, windows: Iterable[Window], summary: FileSummary, tuning: Tuning
) -> bytes | None:
    """The stored model of one segment of a file. None if the signal has nothing to say of its records.

    The pool is the `whole` file. `windows` are stretches of its time, and how far they are from the whole
    sets the limits. With too few of them, the limits are those for independent records.
    """
    if (pool := signal.summarise(whole, None)) is None:
        return None
    pool = _narrowed(pool, summary)
    found = [_narrowed(each, summary) for window in windows if (each := signal.summarise(window, pool))]
    # No part of a file is out of date, so nothing fades.
    model = Model(replace(tuning, noise_memory=2**40), pool)
    if len(found) >= tuning.windows_needed:
        model = replace(model, pool=(pool := pool.standing_for(found)))
        for each in found:
            update = model.update_from(signal.compare(each, pool, model.noise), for_the_pool=False)
            model = model.updated(update, signal.noise_cells)
    return stored.dump(stored.store_model(model, signal))


class FileReference(Reference):
    """Compares each window with a file, within the limits that `learn_from_file` found there.

    It learns nothing from the windows. It follows the monitor's `FileSummary`, which is replaced when the
    file changes. Its only state is what people have accepted, and a changed file drops that.
    """

    def __init__(
        self, signal: Signal[Any], monitor: Monitor, segment: str | None, assess: Assess, tuning: Tuning
    ) -> None:
        self._signal, self._setting, self._assess = signal, monitor.alerts.reference, assess
        self._segment = segment or ""
        self.model = Model(tuning)
        self._summary: FileSummary | None = None
        self._digest = ""
        self._accepted: Summary | None = None
        self._waiting: list[str] | None = None

    @property
    def latest(self) -> Summary | None:
        self._follow_the_file()
        return self._accepted or self.model.pool

    def choose(self, window: Summary, firing: Collection[Alert]) -> Assessment | None:
        pool = self.latest
        if pool is None or self._summary is None or self._waiting is not None:
            return None
        return self._assess(_narrowed(window, self._summary), pool, self.model)

    def learn(self, window: Summary, assessment: Assessment | None, alert_began: int | None) -> Ending | None:
        if self._waiting is not None:
            self.accept(window, self._waiting)
        return None

    def accept(self, window: Summary | None, still_firing: Collection[str]) -> None:
        """Only the subjects that depart from the file are taken from the window. The rest stay the file's."""
        self._follow_the_file()
        self._waiting = sorted(still_firing) if window is None else None
        if window is None or (assessment := self.choose(window, ())) is None:
            return
        departure = assessment.departure
        subjects = {v.finding.subject for v in assessment.verdicts if v.is_breach} - set(still_firing)
        if "" in subjects:
            self._accepted = departure.window
        elif subjects:
            self._accepted = departure.reference.except_for(subjects, departure.window)

    def forget_until(self, end: int) -> None:
        """No window of the stream is kept."""

    def warnings(self) -> Sequence[str]:
        name = self._setting.file_name
        if self.latest is None:
            return [f"Nothing is compared here, as {name} has too few records of this segment or none."]
        if self._accepted is not None:
            return [f"The reference differs from {name} by a change that was accepted."]
        return ()

    def to_parts(self) -> dict[str, bytes]:
        if self._accepted is None and self._waiting is None:
            return {}
        pool = stored.store_summary(self._accepted, self._signal)
        return {_ACCEPTED: stored.dump(_StoredAcceptance(self._digest, pool, self._waiting))}

    def restore(self, parts: Mapping[str, bytes]) -> None:
        if _ACCEPTED in parts:
            read = stored.load(parts[_ACCEPTED], _StoredAcceptance)
            self._digest, self._waiting = read.digest, read.waiting
            self._accepted = stored.summary_of(read.pool, self._signal)

    def _follow_the_file(self) -> None:
        if (summary := self._setting.summary) is None or summary is self._summary:
            return
        if summary.digest != self._digest:
            self._accepted = self._waiting = None
        self._summary, self._digest, tuning = summary, summary.digest, self.model.tuning
        if (part := summary.models.get(self._segment)) is None:
            self.model = Model(tuning)
        else:
            self.model = stored.load_model(stored.load(part, stored.StoredModel), self._signal, tuning)


def _narrowed(window: Summary, file: FileSummary) -> Summary:
    return window.narrowed(ignored=file.ignored, presence_only=file.presence_only)
