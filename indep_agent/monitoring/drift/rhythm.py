"""Changes that come back by the clock, such as office hours, weekends, a nightly job or monthly billing."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from indep_agent.data.columns import Ints, Mask
from indep_agent.data.time_grid import offset_at
from indep_agent.monitoring.drift import stored
from indep_agent.monitoring.drift.assessment import Assessment
from indep_agent.monitoring.drift.model import Model
from indep_agent.monitoring.drift.reference import Assess
from indep_agent.monitoring.drift.signal import Signal, Summary
from indep_agent.topology import Monitor
from indep_agent.units import DAY, HOUR, MIB

REGIME_CELLS = 1_024
MAX_REGIMES, MIN_REGIMES, MAX_REGIME_BYTES = 48, 4, 2 * MIB
MAX_VISITS = 1_024
_WEEK = 7 * DAY
_OLDEST_VISIT = 100 * DAY
# A visit that raised an alert is worth this many calm ones, when there is no room for every regime.
_ALERT_WORTH = 10
# The regimes that a calm window is compared with.
_TRIED = 4
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

# The columns of the table of visits. `ALERT` is when its alert began, or `CALM`. `PROOF` is 1 if the visit
# was calm although the model's own pool was far off, which shows that this time belongs to the regime.
# It is `_SLIGHT` if the window by itself could have been chance.
REGIME, START, END, ALERT, PROOF = range(5)
_SLIGHT = -1
CALM = -(2**62)


class Period(NamedTuple):
    """A cycle. A regime is expected if it was visited at this point in `needed` of the last `recent` ones."""

    length: int
    needed: int
    recent: int
    # What a slight visit that fired counts for. At 0, no slight visit counts: a few could be a coincidence.
    slight_worth: float = 0


PERIODS = (Period(HOUR, 4, 6, 0.75), Period(DAY, 3, 7, 0.75), Period(_WEEK, 2, 3))
MONTH = Period(31 * DAY, 2, 3, 0.75)


class Clock(NamedTuple):
    """The length of the windows, the time from one to the next, and the zone whose clock the data follows."""

    window: int
    step: int
    zone: str

    @classmethod
    def of(cls, monitor: Monitor) -> "Clock":
        """That of a monitor's windows."""
        return cls(monitor.window or 1, monitor.pane_length or 1, monitor.clock_zone)

    def reading(self, start: int, end: int) -> int:
        """What the local clock shows in the middle of a window, as milliseconds since its 1970."""
        middle = (start + end) // 2
        return middle + offset_at(ZoneInfo(self.zone), middle)


class Rhythm:
    """The regimes of one signal: states that differ from the model's pool, and the times at which they came.

    A window that differs from the pool is a *visit* to the regime that it is like, or else starts a new one.
    A regime is *expected* at a time if it was visited then in enough of the last hours, days, weeks or
    months. Visits count whether they fired or not, but those of one alert count once. So a nightly job fires
    on three nights and is then expected, while a fault that never ends is no rhythm.

    An expected regime is one more thing that the window may be like. Once a visit a week earlier has *proved*
    it, the window may not be like the model's pool, so a job that fails to run fires too.
    """

    def __init__(self, signal: Signal[Any], clock: Clock, assess: Assess) -> None:
        self._signal, self._clock, self._assess = signal, clock, assess
        self._periods = [period for period in PERIODS if 2 * clock.window <= period.length]
        self._periods += [MONTH] if clock.window <= DAY else []
        self._pools: dict[int, Summary] = {}
        self._dumped: dict[int, bytes] = {}
        # A row for each visit, oldest first, with its times by the local clock.
        self._visits: Ints = np.empty((0, 5), np.int64)
        self._last_reading: int | None = None

    def choose(self, window: Summary, model: Model) -> Assessment:
        """The window against the best of what is expected at its time."""
        now = self._clock.reading(window.start, window.end)
        assessments = []
        for pool in self._expected_pools(now, model):
            assessments.append(assessment := self._assess(window, pool, model))
            if assessment.is_plainly_calm:
                return assessment
        best = min(assessments, key=lambda each: each.departure.misfit)
        if self._clock.step > HOUR or not self._pools:
            return best
        tried = [each.departure.reference for each in assessments]
        for pool in self._stand_ins(window, best.departure.reference, tried, model):
            other = self._assess(window, pool, model)
            if other.departure.misfit * model.tuning.stand_in_gain < best.departure.misfit:
                best = other
            if best.is_plainly_calm:
                break
        return best

    def expects_a_regime(self, window: Summary) -> bool:
        """Whether any regime is expected at the window's time."""
        return bool(self._expected(self._clock.reading(window.start, window.end)))

    def expected_one_lately(self, window: Summary) -> bool:
        """Whether any regime is expected at the window's time, or was in the window before."""
        now = self._clock.reading(window.start, window.end)
        return bool(self._expected(now) or self._expected(now - self._clock.window))

    def observe(self, chosen: Assessment, model: Model, alert_began: int | None) -> None:
        """Note a closed window's visit to a regime, if it differs from the model's pool."""
        window, reference = chosen.departure.window, chosen.departure.reference
        self._last_reading = now = self._clock.reading(window.start, window.end)
        if not self._periods or model.pool is None:
            return
        usual = chosen if reference is model.pool else self._assess(window, model.pool, model)
        # A slight difference counts if it fires, and goes on counting once a regime explains it.
        is_slight = not usual.departure.is_real
        counts = self._periods[0].slight_worth and (alert_began is not None or chosen is not usual)
        if usual.is_plainly_calm or (is_slight and not counts):
            return
        number = self._regime_like(chosen, usual, model, alert_began)
        # A sliding window stands for one slide of time, and any other for its own length.
        length = max(window.end - window.start - self._clock.window, 0) + self._clock.step
        start, end = now - length // 2, now + (length + 1) // 2
        proof = (
            _SLIGHT if is_slight else alert_began is None and number is not None and not usual.nearness < 1
        )
        if number is None:
            number = max(self._pools, default=-1) + 1
            self._keep(number, window)
        elif window.start >= (pool := self._pools[number]).end and (
            alert_began is not None or chosen.nearness <= model.tuning.borderline_score
        ):
            # A pool does not fade within a visit, or it would follow a smooth cycle all the way round.
            is_same_visit = (self._visits[-1, [REGIME, END]] == (number, start)).all()
            keeping = 1 if is_same_visit else 1 - 1 / model.tuning.regime_memory
            self._keep(number, pool.joined(window, keeping=keeping))
        self._add_visit([number, start, end, CALM if alert_began is None else alert_began, proof])
        self._make_room(now)

    def accept_last_window(self) -> None:
        """Replace the regimes that were expected at the last window's time by the one that it visited.

        If it visited none, it was like the model's pool, and they are dropped.
        """
        if (now := self._last_reading) is None:
            return
        visits = self._visits
        is_replaced = np.isin(visits[:, REGIME], self._expected(now))
        if len(visits) and visits[-1, START] <= now < visits[-1, END]:
            visits[is_replaced, REGIME], visits[is_replaced, PROOF] = visits[-1, REGIME], 0
        else:
            visits = visits[~is_replaced]
        self._retain(visits)

    def forget_proofs(self) -> None:
        """Let any window be like the model's pool again, because that has been replaced."""
        self._visits[:, PROOF] = np.minimum(self._visits[:, PROOF], 0)

    def to_parts(self) -> dict[str, bytes]:
        """The visits, and a part for each regime's pool."""
        if not self._pools:
            return {}
        parts = {f"{stored.REGIME}{number}": part for number, part in self._dumped.items()}
        visits = stored.StoredVisits(stored.Array.of(self._visits), self._last_reading)
        return {stored.VISITS: stored.dump(visits), **parts}

    def restore(self, parts: Mapping[str, bytes]) -> None:
        """Take up what `to_parts` gave."""
        if stored.VISITS in parts:
            read = stored.load(parts[stored.VISITS], stored.StoredVisits)
            self._visits, self._last_reading = read.visits.numbers(), read.last_reading
            for number in np.unique(self._visits[:, REGIME]).tolist():
                self._dumped[number] = parts.get(f"{stored.REGIME}{number}", b"")
                self._pools[number] = stored.load_summary(self._dumped[number], self._signal)

    def _expected_pools(self, now: int, model: Model) -> list[Summary]:
        assert model.pool is not None
        numbers = self._expected(now)
        proofs = (
            self._visits[self._cover([now - _WEEK])[0] & (self._visits[:, PROOF] > 0)] if numbers else None
        )
        is_proved = proofs is not None and np.isin(proofs[:, REGIME], numbers).any()
        return [*([] if is_proved else [model.pool]), *(self._pools[number] for number in numbers)]

    def _stand_ins(
        self, window: Summary, expected: Summary, tried: list[Summary], model: Model
    ) -> Iterator[Summary]:
        """What is expected just before and after: shops open early, and a window may straddle the opening."""
        now, step = self._clock.reading(window.start, window.end), self._clock.step
        near = [*tried, *self._expected_pools(now - step, model), *self._expected_pools(now + step, model)]
        for pool in {id(pool): pool for pool in near if pool is not expected}.values():
            if not any(pool is each for each in tried):
                yield pool
            if between := expected.mixed(pool, like=window):
                yield between

    def _expected(self, now: int) -> list[int]:
        """The numbers of the regimes that are expected at a reading of the clock."""
        numbers: set[int] = set()
        for period in self._periods if self._pools else ():
            visits = self._visits[self._cover(_earlier(now, period)).any(axis=0)].tolist()
            # The visits of one alert are one occasion, and its plainest says what that is worth.
            occasions = {
                (v[REGIME], v[START] if v[ALERT] == CALM else v[ALERT]): v
                for v in sorted(visits, key=lambda visit: visit[PROOF])
            }
            worth: defaultdict[int, float] = defaultdict(float)
            for visit in occasions.values():
                is_full = visit[PROOF] != _SLIGHT or (period.slight_worth and visit[ALERT] == CALM)
                worth[visit[REGIME]] += 1 if is_full else period.slight_worth
            numbers |= {number for number in worth if worth[number] >= period.needed}
        return sorted(numbers)

    def _cover(self, readings: list[int]) -> Mask:
        """For each reading, the visits that hold it."""
        times = np.array(readings, np.int64)[:, None]
        return (self._visits[:, START] <= times) & (times < self._visits[:, END])

    def _regime_like(
        self, chosen: Assessment, usual: Assessment, model: Model, alert_began: int | None
    ) -> int | None:
        """The regime that fits the window, and does so better than the model's pool."""
        window, tuning = chosen.departure.window, model.tuning
        # Comparing is slow, so only the likeliest are tried: those seen at related times, and then the
        # latest.
        now = self._clock.reading(window.start, window.end)
        times = [now - self._clock.step, *(time for each in self._periods for time in _earlier(now, each))]
        related = Counter(self._visits[self._cover(times).any(axis=0), REGIME][::-1].tolist())
        numbers = [number for number, _ in related.most_common()]
        if alert_began is not None:
            numbers = list(dict.fromkeys([*numbers, *self._visits[::-1, REGIME].tolist()]))
        numbers = numbers[: _TRIED if alert_began is None else 2 * _TRIED]
        found, least = None, tuning.regime_gain * usual.departure.misfit
        for number in numbers:
            is_chosen = self._pools[number] is chosen.departure.reference
            if is_chosen and chosen.is_breach:
                continue
            departure = (chosen if is_chosen else self._assess(window, self._pools[number], model)).departure
            fits = not departure.is_real or departure.misfit < tuning.regime_fit * model.usual_misfit
            if fits and departure.misfit < least:
                found, least = number, departure.misfit
        return found

    def _keep(self, number: int, pool: Summary) -> None:
        self._pools[number] = pool = pool.trimmed(REGIME_CELLS)
        self._dumped[number] = stored.dump(self._signal.to_stored(pool))

    def _add_visit(self, visit: list[int]) -> None:
        last = self._visits[-1].tolist() if len(self._visits) else None
        if last and last[END] == visit[START] and all(last[at] == visit[at] for at in (REGIME, ALERT, PROOF)):
            self._visits[-1, END] = visit[END]
        else:
            self._visits = np.vstack([self._visits, visit])

    def _make_room(self, now: int) -> None:
        """Drop old visits, and the regime whose visits are fewest, oldest and calmest."""
        visits = self._visits[self._visits[:, END] > now - _OLDEST_VISIT]
        if len(visits) > MAX_VISITS:
            busiest = np.bincount(visits[:, REGIME]).argmax()
            visits = np.delete(visits, np.flatnonzero(visits[:, REGIME] == busiest)[0], axis=0)
        is_large = len(self._pools) > MIN_REGIMES and sum(map(len, self._dumped.values())) > MAX_REGIME_BYTES
        if is_large or len(self._pools) > MAX_REGIMES:
            numbers, owners = np.unique(visits[:, REGIME], return_inverse=True)
            fading = 0.5 ** ((now - visits[:, END]) / (2 * _WEEK))
            worth = np.bincount(owners, np.where(visits[:, ALERT] == CALM, 1, _ALERT_WORTH) * fading)
            visits = visits[visits[:, REGIME] != numbers[worth.round(9).argmin()]]
        self._retain(visits)

    def _retain(self, visits: Ints) -> None:
        self._visits = visits
        for number in self._pools.keys() - set(visits[:, REGIME].tolist()):
            del self._pools[number], self._dumped[number]


def _earlier(now: int, period: Period) -> list[int]:
    """The same point in each of the last cycles. The last day of a month stands for that of the others."""
    if period is not MONTH:
        return [now - back * period.length for back in range(1, period.recent + 1)]
    day = _EPOCH + timedelta(days=min(max(now // DAY, -700_000), 2_900_000))
    is_last, month_end, readings = (day + timedelta(days=1)).day == 1, day, []
    for _ in range(period.recent):
        month_end -= timedelta(days=month_end.day)
        then = month_end if is_last else month_end.replace(day=min(day.day, month_end.day))
        readings.append(now - (day - then).days * DAY)
    return readings
