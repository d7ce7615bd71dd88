"""The yardstick of `reference: auto`: which windows the baseline learns from, and when."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from indep_agent.monitoring.drift import codec
from indep_agent.monitoring.drift.baseline.departure import Departure
from indep_agent.monitoring.drift.baseline.learner import Learner, Lesson
from indep_agent.monitoring.drift.baseline.per_cell import PerCell
from indep_agent.monitoring.drift.baseline.pool import Pool
from indep_agent.monitoring.drift.baseline.rhythm import Rhythm, Visit
from indep_agent.monitoring.drift.baseline.verdicts import GROSS_EFFECTS, Assessment
from indep_agent.monitoring.drift.comparison.yardstick import stored_windows
from indep_agent.monitoring.drift.judgement import Concession, Incidents, Judgement, Yardstick
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.topology import Monitor

_PART = "baseline"
# A calm window is learned from only when this many more have been calm; one, while it is still learning.
QUARANTINE = 2
MAX_PASSED_OVER = 4
# While learning: so many alerts may all be faults, and a fault may lurch once, as it worsens or ends.
_EARLY_ALERTS, _LURCHES = 2, 1


@dataclass
class _State:
    learner: Learner = field(default_factory=Learner)
    # Calm windows in quarantine, oldest first.
    waiting: list[Lesson] = field(default_factory=list)
    # Learns from the windows of an incident, in case that becomes the new normal.
    understudy: Learner | None = None
    visit: Visit | None = None
    # The end of the last window taken. Of sliding windows, only those that do not overlap are.
    taken_until: int | None = None
    accepted_at: int | None = None
    # How many windows in a row have been calm, but doubtful.
    doubtful: int = 0
    early_alerts: int = 0
    # Of the present incident: its windows that were unlike the one before, and whether slots predicted all.
    lurches: int = 0
    is_in_a_rhythm: bool = False
    # A change that was accepted in a rhythm's hours. It stands in for their pools until they have learned it.
    accepted: Pool | None = None


class Baseline(Yardstick):
    """Compares a window with a pool of calm ones, within limits learned from how much those varied."""

    def __init__(self, monitor: Monitor) -> None:
        self._settings = monitor.alerts
        self._state = _State()
        self._rhythm = Rhythm(monitor)
        self._dumped: bytes | None = None
        # Of the window last examined, for `settle`.
        self._assessment: Assessment | None = None

    @property
    def learning(self) -> bool:
        return self._state.learner.is_learning

    def examine(self, window: Snapshot, incidents: Incidents | None) -> Judgement:
        learner, self._assessment = self._state.learner, None
        if learner.pool is None or learner.pool.end > window.start:
            return Judgement()
        # An overlapping window's residuals are in the trail already.
        trail = learner.trail if self._is_next(window) else PerCell()
        pooled = Pool.of(window, learner.pool)
        best: Assessment | None = None
        for pool in self._predictions(pooled, learner.pool):
            departure = self._compare(pooled, pool, learner, trail)
            if best is None or departure.misfit < best.departure.misfit / 2:
                best = Assessment(window, departure, learner, self._settings)
            if best.is_plainly_calm:
                break
        assert best is not None
        self._assessment = best
        return best.judgement(incidents)

    def settle(
        self, window: Snapshot, judgement: Judgement, disturbed_since: int | None
    ) -> Concession | None:
        state, assessment = self._state, self._assessment
        self._dumped = self._assessment = None
        if state.learner.pool is None:
            state.learner, state.taken_until = replace(state.learner, pool=Pool.of(window)), window.end
        if assessment is None:
            return None
        departure = assessment.departure
        self._note_visit(departure, disturbed_since)
        if disturbed_since == window.end:
            self._note_an_onset(assessment)
        elif disturbed_since is None and state.understudy is not None:
            state.understudy, state.learner = None, replace(state.learner, trail=PerCell())
        if not self._is_next(window):
            return None
        state.taken_until, state.learner = window.end, state.learner.following(departure)
        if disturbed_since is not None:
            return self._follow_the_incident(departure)
        self._quarantine(assessment)
        return None

    def accept(self, window: Snapshot | None) -> None:
        state, self._dumped = self._state, None
        understudy = state.understudy or replace(state.learner, pool=None)
        if understudy.pool is None and window is not None:
            understudy = replace(understudy, pool=Pool.of(window))
        if state.is_in_a_rhythm:
            # The other hours have not changed, so they keep the general pool.
            state.accepted = understudy.pool or (state.visit.pool if state.visit else None)
            understudy = state.learner
        state.learner, state.understudy = replace(understudy, trail=PerCell()), None
        state.waiting, state.visit, state.accepted_at = [], None, state.taken_until

    def sole_window(self, window: Snapshot) -> Snapshot | None:
        pool = self._state.learner.pool
        if pool is None or len(pool.ties) > 1 or pool.end > window.start:
            return None
        return pool.as_window(pool.ties[0])

    def forget(self, reference: Snapshot) -> None:
        self._state, self._dumped = _State(), None

    def to_parts(self) -> dict[str, bytes]:
        if self._state.learner.pool is None and not len(self._state.learner.history):
            return {}
        self._dumped = self._dumped or codec.dump(self._state)
        return {_PART: self._dumped, **self._rhythm.parts}

    def restore(self, parts: Mapping[str, bytes]) -> None:
        """State that was kept under `previous` starts the pool with the oldest of its windows.

        The newer ones may hold the start of a change.
        """
        if _PART in parts:
            self._state = codec.load(parts[_PART], _State)
            self._rhythm.restore(parts)
        elif windows := stored_windows(parts):
            self._state = _State(Learner(Pool.of(windows[0])), taken_until=windows[-1].end)

    def _is_next(self, window: Snapshot) -> bool:
        return self._state.taken_until is None or window.start >= self._state.taken_until

    def _compare(self, window: Pool, pool: Pool, learner: Learner, trail: PerCell | None = None) -> Departure:
        return Departure(window, pool, learner.spreads, trail or PerCell(), self._settings.burst)

    def _predictions(self, window: Pool, general: Pool) -> Iterator[Pool]:
        """What the window should be like; then what else would do, if it is much more like that."""
        number = self._rhythm.number(window.start, window.end)
        trusted = self._rhythm.trusted(number)
        expected = trusted.pool if trusted and trusted.pool.end <= window.start else general
        yield expected
        if trusted and not self._rhythm.is_proven(trusted, number, self._state.accepted_at):
            yield general
            yield from filter(None, [self._state.accepted])
        for neighbour in self._rhythm.neighbours(number, general):
            yield neighbour
            if between := expected.mixed(neighbour, like=window):
                yield between

    def _quarantine(self, assessment: Assessment) -> None:
        """Queue a calm window's lesson, and learn those that have waited long enough."""
        state, departure = self._state, assessment.departure
        # A fault that was missed must not teach the baseline to miss the next. One that goes on is drift.
        state.doubtful = state.doubtful + 1 if assessment.is_doubtful and not self.learning else 0
        if 0 < state.doubtful <= MAX_PASSED_OVER:
            state.waiting.append(state.learner.guarded_lesson(departure))
        else:
            state.waiting.append(
                state.learner.lesson(departure, for_the_pool=departure.pool is state.learner.pool)
            )
        while len(state.waiting) > (1 if self.learning else QUARANTINE):
            state.learner = state.learner.taught(state.waiting.pop(0))

    def _note_an_onset(self, assessment: Assessment) -> None:
        """Drop the windows in quarantine: they passed as calm, yet may hold the start of the change.

        Limits may be too low if they are only grazed, or are passed again and again before they are learned.
        Such a window widens them once its alert is over. It never joins the pool.
        """
        state = self._state
        state.early_alerts += self.learning
        is_telling = state.early_alerts > _EARLY_ALERTS if self.learning else assessment.is_narrow
        state.waiting = [state.learner.lesson(assessment.departure, for_the_pool=False)] if is_telling else []
        state.lurches, state.is_in_a_rhythm = 0, self._has_a_trusted_slot(assessment.departure.window)

    def _has_a_trusted_slot(self, window: Pool) -> bool:
        return self._rhythm.trusted(self._rhythm.number(window.start, window.end)) is not None

    def _note_visit(self, departure: Departure, disturbed_since: int | None) -> None:
        """A visit is recorded with the first window after it, which shows whether a change had begun."""
        state, window = self._state, departure.window
        learner, number = state.learner, self._rhythm.number(window.start, window.end)
        if state.visit and state.visit.disturbed_since is None:
            state.visit = replace(state.visit, disturbed_since=disturbed_since)
        if state.visit and state.visit.number != number and learner.pool:
            self._rhythm.record(
                state.visit,
                learner.pool,
                lambda one, other: self._compare(one, other, learner),
                learner.usual_misfit,
            )
            state.visit = None
        if state.visit:
            state.visit = replace(state.visit, pool=state.visit.pool.mixed_in(window))
        elif self._rhythm.wants(number, departure):
            state.visit = Visit(number, window, disturbed_since)

    def _follow_the_incident(self, departure: Departure) -> Concession | None:
        """Teach the understudy, from the incident's second window on: the first may be half changed."""
        state, window = self._state, departure.window
        understudy = state.understudy
        state.is_in_a_rhythm &= self._has_a_trusted_slot(window)
        if understudy is None or understudy.pool is None:
            state.understudy = replace(state.learner, pool=window if understudy else None, trail=PerCell())
            return None
        own = self._compare(window, understudy.pool, understudy, understudy.trail)
        state.understudy = understudy.following(own).taught(understudy.lesson(own, for_the_pool=True))
        if self.learning and _is_a_lurch(own, departure):
            state.lurches += 1
            # What looked like a change, before anything was known, is how this table always moves.
            if state.lurches > _LURCHES:
                self.accept(None)
                return "restless"
            state.understudy = replace(state.understudy, pool=window)
        return None


def _is_a_lurch(step: Departure, change: Departure) -> bool:
    """Whether a firing window is about as far from the one before as it is from the baseline."""
    gross = GROSS_EFFECTS["pattern"]
    if step.is_real and step.misfit > min(change.misfit / 2, gross):
        return True
    # If only the mix has changed, it is the mix that must keep still.
    stepped, changed = (max(each.column_distances) for each in (step, change))
    return change.effect < gross / 2 and stepped > max(changed / 2, gross)
