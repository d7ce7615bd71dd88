"""`reference: auto`: a baseline that is learned from the calm windows."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from indep_agent.monitoring.drift import stored
from indep_agent.monitoring.drift.assessment import Alert, Assessment
from indep_agent.monitoring.drift.model import Model, Update
from indep_agent.monitoring.drift.per_cell import CellNoise, PerCell
from indep_agent.monitoring.drift.reference import Assess, Reference
from indep_agent.monitoring.drift.rhythm import Clock, Rhythm
from indep_agent.monitoring.drift.signal import Departure, Ending, Signal, Summary
from indep_agent.monitoring.drift.tuning import Tuning


@dataclass
class _Progress:
    """What a baseline remembers beside its model."""

    # The updates of calm windows, oldest first.
    quarantine: list[Update] = field(default_factory=list)
    # Learns from the windows of an alert, in case the change becomes the new normal.
    candidate: Model | None = None
    # The end of the last window taken in. Of sliding windows, only those that do not overlap are taken.
    taken_until: int | None = None
    borderline_in_a_row: int = 0
    # The alerts that began while it was learning.
    early_alerts: int = 0
    # Of the present alert: how many of its windows were unlike the one before, and whether all of them came
    # at times when a rhythm was expected.
    jumps: int = 0
    is_in_a_rhythm: bool = False
    # Learns afresh from the calm windows after the first few, in case those held a fault.
    second_start: Model | None = None
    # How many times more than by chance the cells seemed to vary, when the second start began.
    first_noise: float = 1.0


class Baseline(Reference):
    """Compares a window with a pool of calm ones, within limits learned from how much those varied.

    A calm window waits in quarantine, and joins the model once the next ones are calm too. During an alert
    the model stands still, and a candidate learns from the firing windows. The candidate takes over if the
    change is accepted. Windows that differ from the pool by the clock go to the `Rhythm`.
    """

    def __init__(self, signal: Signal[Any], clock: Clock, assess: Assess, tuning: Tuning) -> None:
        self._signal, self._assess, self._tuning = signal, assess, tuning
        self.model = Model(tuning)
        self._progress = _Progress()
        self._rhythm = Rhythm(signal, clock, assess)
        self._dumped: bytes | None = None

    @property
    def latest(self) -> Summary | None:
        return self.model.pool

    def choose(self, window: Summary, firing: Collection[Alert]) -> Assessment | None:
        if self.model.pool is None or self.model.pool.end > window.start:
            return None
        # The residuals of an overlapping window are in the running sums already.
        model = self.model if self._is_next(window) else self.model.with_running(PerCell())
        return self._rhythm.choose(window, model)

    def since_the_change(self, window: Summary) -> Assessment | None:
        candidate = self._progress.candidate
        return self._assess(window, candidate.pool, candidate) if candidate and candidate.pool else None

    def expects_a_change(self, window: Summary) -> bool:
        return self._rhythm.expected_one_lately(window)

    def learn(self, window: Summary, assessment: Assessment | None, alert_began: int | None) -> Ending | None:
        progress, self._dumped = self._progress, None
        if self.model.pool is None:
            self.model, progress.taken_until = replace(self.model, pool=window), window.end
        if assessment is None:
            return None
        if alert_began is None and progress.candidate is not None:
            progress.candidate, self.model = None, self.model.with_running(PerCell())
            if self.model.drifting_for:
                # The pool stood still during the alert, and the data did not.
                self.model = replace(self.model, pool=self._changed_to(window))
        elif alert_began is not None and progress.candidate is None:
            self._note_an_onset(assessment)
        progress.is_in_a_rhythm &= alert_began is not None and self._rhythm.expects_a_regime(window)
        self._rhythm.observe(assessment, self.model, alert_began)
        if not self._is_next(window):
            return None
        progress.taken_until = window.end
        self.model = self.model.with_running(assessment.departure.running_sums(self.model.noise.running))
        if alert_began is None:
            self._quarantine(assessment)
            return None
        return self._follow_the_alert(assessment) if window.start >= alert_began else None

    def accept(self, window: Summary | None, still_firing: Collection[str]) -> None:
        progress, model, self._dumped = self._progress, self.model, None
        if progress.is_in_a_rhythm:
            # The other hours have not changed, so the model stays.
            self._rhythm.accept_last_window()
        else:
            candidate = progress.candidate or replace(model, pool=None)
            pool = candidate.pool or (window and self._changed_to(window))
            if pool and model.pool and still_firing:
                pool = pool.except_for(still_firing, model.pool)
            model = replace(candidate, pool=pool)
            self._rhythm.forget_proofs()
        self.model = model.with_running(PerCell())
        progress.quarantine, progress.candidate, progress.second_start = [], None, None

    def forget_until(self, end: int) -> None:
        if self.model.pool is not None and self.model.pool.end <= end:
            self.model, self._progress, self._dumped = Model(self._tuning), _Progress(), None

    def to_parts(self) -> dict[str, bytes]:
        if self.model.pool is None and self._progress.taken_until is None:
            return {}
        if self._dumped is None:
            progress, signal, second = self._progress, self._signal, self._progress.second_start
            self._dumped = stored.dump(
                stored.StoredBaseline(
                    model=stored.store_model(self.model, signal),
                    quarantine=[stored.store_update(update, signal) for update in progress.quarantine],
                    candidate=stored.store_model(progress.candidate, signal) if progress.candidate else None,
                    taken_until=progress.taken_until,
                    borderline_in_a_row=progress.borderline_in_a_row,
                    early_alerts=progress.early_alerts,
                    jumps=progress.jumps,
                    is_in_a_rhythm=progress.is_in_a_rhythm,
                    second_start=stored.store_model(second, signal) if second else None,
                    first_noise=progress.first_noise,
                )
            )
        return {stored.BASELINE: self._dumped, **self._rhythm.to_parts()}

    def restore(self, parts: Mapping[str, bytes]) -> None:
        signal, tuning = self._signal, self._tuning
        if stored.BASELINE in parts:
            read = stored.load(parts[stored.BASELINE], stored.StoredBaseline)
            self.model = stored.load_model(read.model, signal, tuning)
            self._progress = _Progress(
                quarantine=[stored.load_update(update, signal) for update in read.quarantine],
                candidate=stored.load_model(read.candidate, signal, tuning) if read.candidate else None,
                taken_until=read.taken_until,
                borderline_in_a_row=read.borderline_in_a_row,
                early_alerts=read.early_alerts,
                jumps=read.jumps,
                is_in_a_rhythm=read.is_in_a_rhythm,
                second_start=stored.load_model(read.second_start, signal, tuning)
                if read.second_start
                else None,
                first_noise=read.first_noise,
            )
            self._rhythm.restore(parts)
        elif windows := stored.load_windows(parts, signal):
            # They were kept under `previous`. The newer ones may hold the start of a change.
            self.model, self._progress = Model(tuning, windows[0]), _Progress(taken_until=windows[-1].end)

    def _changed_to(self, window: Summary) -> Summary:
        return self.model.pool.changed_to(window) if self.model.pool else window

    def _is_next(self, window: Summary) -> bool:
        return self._progress.taken_until is None or window.start >= self._progress.taken_until

    def _quarantine(self, assessment: Assessment) -> None:
        """Queue a calm window's update, and apply those that have waited long enough."""
        progress, departure, tuning = self._progress, assessment.departure, self._tuning
        # A fault that was missed must not teach the baseline to miss the next. One that goes on is drift.
        is_settled = not (self.model.is_learning or self.model.drifting_for)
        is_borderline = is_settled and assessment.nearness > tuning.borderline_score
        progress.borderline_in_a_row = progress.borderline_in_a_row + 1 if is_borderline else 0
        if (
            self._signal.skips_borderline_windows
            and 0 < progress.borderline_in_a_row <= tuning.borderline_windows
        ):
            update = self.model.cautious_update_from(departure)
        else:
            update = self.model.update_from(departure, for_the_pool=departure.reference is self.model.pool)
        progress.quarantine.append(update)
        while len(progress.quarantine) > (1 if self.model.is_learning else tuning.quarantine_windows):
            self._take_in(progress.quarantine.pop(0))

    def _take_in(self, update: Update) -> None:
        """Learn from a calm window, and drop the first windows if they turn out to have been odd.

        A fault that is too slight to fire during learning is learned as noise, and would hide its own return.
        So a second model leaves those windows out, and takes over if it finds the cells much steadier.
        """
        progress, tuning, second = self._progress, self._tuning, self._progress.second_start
        self.model = self.model.updated(update, self._signal.noise_cells)
        if second and (window := update.window):
            second = progress.second_start = (
                self._taught(second, self._assess(window, second.pool, second).departure)
                if second.pool
                else replace(second, pool=window)
            )
        if second and len(second.history) >= tuning.windows_to_learn:
            # A younger pool also lags less behind drift. But then the noise has been growing, not fading.
            has_faded = self.model.noise.times_noisier_than(CellNoise()) < progress.first_noise
            if has_faded and self.model.noise.times_noisier_than(second.noise) > tuning.second_start_gain:
                self.model = replace(second, drifting_for=self.model.drifting_for).with_running(PerCell())
        # It begins after the last window that was judged while learning, and again in case a fault ran on.
        elif len(self.model.history) != tuning.windows_needed + 1:
            return
        progress.first_noise = self.model.noise.times_noisier_than(CellNoise())
        is_young = len(self.model.history) < 3 * tuning.windows_to_learn
        is_noisy = progress.first_noise > tuning.second_start_gain
        progress.second_start = Model(tuning) if is_young and is_noisy else None

    def _taught(self, model: Model, departure: Departure[Any]) -> Model:
        """A model that has learned from one more window, without quarantine."""
        update = model.update_from(departure, for_the_pool=True)
        model = model.with_running(departure.running_sums(model.noise.running))
        return model.updated(update, self._signal.noise_cells)

    def _note_an_onset(self, assessment: Assessment) -> None:
        """Drop the windows in quarantine: they passed as calm, yet may hold the start of the change.

        The limits may be too low if they are only just passed, or are passed again and again before they are
        learned. Such a window widens them once its alert is over. It never joins the pool.
        """
        progress, model, tuning = self._progress, self.model, self._tuning
        progress.early_alerts += model.is_learning
        if model.is_learning:
            widens = progress.early_alerts > tuning.early_alerts
        else:
            widens = assessment.nearness < tuning.marginal_score
        progress.quarantine = [model.update_from(assessment.departure, for_the_pool=False)] if widens else []
        progress.candidate = replace(model, pool=None).with_running(PerCell())
        progress.jumps, progress.is_in_a_rhythm = 0, True

    def _follow_the_alert(self, assessment: Assessment) -> Ending | None:
        """Let the candidate learn from a firing window.

        The alert's first is left out: it may be half changed.
        """
        progress, window, candidate = self._progress, assessment.departure.window, self._progress.candidate
        assert candidate is not None
        if candidate.pool is None:
            progress.candidate = replace(candidate, pool=self._changed_to(window))
            return None
        step = (own := self._assess(window, candidate.pool, candidate)).departure
        if not self.model.is_learning and any(map(own.is_gross, own.verdicts)):
            progress.jumps += 1
            # A further fault, or its repair, says nothing of how much calm windows vary.
            if progress.jumps <= self._tuning.further_changes:
                progress.candidate = replace(candidate, pool=None).with_running(PerCell())
                return None
        progress.candidate = self._taught(candidate, step)
        if self.model.is_learning and step.is_as_large_as(assessment.departure, self._tuning.gross_pattern):
            progress.jumps += 1
            # What looked like a change, before anything was known, is how this signal always moves.
            if progress.jumps > self._tuning.jumps:
                self.accept(None, ())
                return "withdrawn"
            progress.candidate = replace(progress.candidate, pool=window)
        return None
