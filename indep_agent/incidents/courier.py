"""Delivers incident events at least once, on a thread for each target, so that none holds up another."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from indep_agent.incidents.attempts import Undelivered
from indep_agent.incidents.record import IncidentEvent
from indep_agent.incidents.summary import summary_of
from indep_agent.incidents.targets import Target

log = logging.getLogger(__name__)

MAX_NOTICES = 1_000
GIVE_UP_SECONDS = 24 * 3600
# The seconds before each further attempt. The last one repeats.
PAUSES = (0.5, 1, 2, 4, 8, 15)
# The same after an attempt that may have arrived, since another may be a copy.
DOUBTFUL_PAUSES = (15, 300, 3600)
# A summary of fewer would save next to nothing.
_FEWEST_IN_A_SUMMARY = 2


@dataclass(frozen=True)
class Notice:
    """An event that a target has yet to take."""

    target: str
    event: IncidentEvent
    # Epoch seconds.
    queued_at: int


@dataclass(eq=False)
class _Delivery:
    """A notice, and how the attempts at it have gone."""

    notice: Notice
    # It waits for `Courier.release`.
    is_held: bool = False
    failure: Undelivered | None = None
    failures: Counter[bool] = field(default_factory=Counter)
    # On the steady clock.
    due_at: float = 0
    # The recipients who have it.
    reached: set[object] = field(default_factory=set)

    def note_failure(self, failure: Undelivered) -> None:
        is_doubtful = failure.kind == "doubtful"
        pauses = DOUBTFUL_PAUSES if is_doubtful else PAUSES
        self.due_at = time.monotonic() + pauses[min(self.failures[is_doubtful], len(pauses) - 1)]
        self.failures[is_doubtful] += 1
        self.failure = failure


class Courier:
    """Retries each notice until its target takes it.

    An incident's notices go in order while a service is down. If the service has refused one, or may have
    it already, the next goes ahead. Once that has arrived the earlier one is dropped, so that a start never
    follows its end.
    """

    def __init__(self, targets: Sequence[Target], may_send: Callable[[], bool] = lambda: True) -> None:
        self._targets, self._may_send = targets, may_send
        self._queues: dict[str, list[_Delivery]] = {target.key: [] for target in targets}
        self._changed = threading.Condition()
        self._closed = False
        for target in targets:
            threading.Thread(target=self._serve, args=(target,), name="notify", daemon=True).start()

    @property
    def failing(self) -> set[str]:
        """The names of the targets that owe a notice which has failed."""
        with self._changed:
            return {t.name for t in self._targets if any(each.failure for each in self._queues[t.key])}

    def address(
        self,
        event: IncidentEvent,
        audience: Sequence[Mapping[str, str]] = ({},),
        already_told: Sequence[Mapping[str, str]] = (),
    ) -> list[Notice]:
        """A notice for each target that matches the audience's labels. Store them, and then `add` them."""
        targets = [each for each in self._targets if each.wants(audience) and not each.wants(already_told)]
        return [Notice(target.key, event, int(time.time())) for target in targets]

    def resume(self, notices: Iterable[Notice], earlier_targets: Collection[str]) -> None:
        """Take up stored notices. Those of a URL that is gone go to the new ones, which may correct it."""
        new = [target for target in self._targets if target.key not in earlier_targets]
        for notice in notices:
            heirs = [target.key for target in new if target.wants([notice.event.labels])]
            if not (heirs := [notice.target] if notice.target in self._queues else heirs):
                log.warning("Dropped the notification of incident %s: its URL is gone.", notice.event.id)
            owed = self.undelivered()
            self.add([each for key in heirs if (each := replace(notice, target=key)) not in owed])

    def add(self, notices: Iterable[Notice], *, hold: bool = False) -> None:
        """Start delivering, or with `hold` keep them until `release`."""
        with self._changed:
            for notice in notices:
                queue = self._queues[notice.target]
                queue.append(_Delivery(notice, hold))
                if len(queue) > MAX_NOTICES:
                    dropped = queue.pop(0).notice.event
                    log.error("Dropped the notification of incident %s: too many wait.", dropped.id)
            self._changed.notify_all()

    def release(self) -> None:
        """Deliver what was held. One summary stands for the incidents that began and ended meanwhile."""
        with self._changed:
            for key, queue in self._queues.items():
                events: dict[str, list[IncidentEvent]] = {}
                for each in queue:
                    if each.is_held:
                        events.setdefault(each.notice.event.id, []).append(each.notice.event)
                over = {
                    incident: own
                    for incident, own in events.items()
                    if (own[0].status, own[-1].status) == ("firing", "resolved")
                }
                if len(over) >= _FEWEST_IN_A_SUMMARY:
                    queue[:] = [each for each in queue if not (each.is_held and each.notice.event.id in over)]
                    summary = summary_of([(own[0], own[-1]) for own in over.values()])
                    queue.append(_Delivery(Notice(key, summary, int(time.time()))))
                for each in queue:
                    each.is_held = False
            self._changed.notify_all()

    def undelivered(self) -> list[Notice]:
        """The notices that are still owed."""
        with self._changed:
            return [each.notice for queue in self._queues.values() for each in queue]

    def close(self) -> None:
        """Start no further delivery."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _serve(self, target: Target) -> None:
        # The end of a pause that applies to all of the target's notices.
        paused_until = 0.0
        while delivery := self._next(self._queues[target.key], paused_until):
            if not self._may_send():
                self.close()
                return
            if (failure := self._attempt(target, delivery)) is not None:
                # A service that is down gets one attempt for each pause, however many notices wait.
                down_until = delivery.due_at if failure.kind == "down" else 0
                paused_until = max(down_until, time.monotonic() + failure.retry_after)

    def _next(self, queue: list[_Delivery], paused_until: float) -> _Delivery | None:
        """Wait until a notice is due. None once the courier is closed."""
        with self._changed:
            while not self._closed:
                ready, blocked = [], set()
                for each in queue:
                    if not each.is_held and (incident := each.notice.event.id) not in blocked:
                        ready.append(each)
                        if each.failure is None or each.failure.kind == "down":
                            blocked.add(incident)
                if (first := min(ready, key=lambda each: each.due_at, default=None)) is None:
                    self._changed.wait()
                elif (seconds := max(first.due_at, paused_until) - time.monotonic()) > 0:
                    self._changed.wait(seconds)
                else:
                    return first
        return None

    def _attempt(self, target: Target, delivery: _Delivery) -> Undelivered | None:
        event, failure = delivery.notice.event, None
        try:
            target.send(event, delivery.reached)
            log.info("Told %s that incident %s is %s.", target.name, event.id, event.status)
        except Undelivered as error:
            failure = error
        with self._changed:
            queue = self._queues[target.key]
            if delivery in queue and (failure is None or failure.kind == "doubtful"):
                earlier = queue[: queue.index(delivery)]
                queue[: len(earlier)] = [each for each in earlier if each.notice.event.id != event.id]
            if failure and time.time() < delivery.notice.queued_at + GIVE_UP_SECONDS:
                if target.name not in self.failing:
                    log.warning("Cannot notify %s: %s. Trying again.", target.name, failure)
                delivery.note_failure(failure)
                return failure
            if failure:
                log.error("Gave up telling %s of incident %s: %s.", target.name, event.id, failure)
            queue[:] = [each for each in queue if each is not delivery]
        return failure
