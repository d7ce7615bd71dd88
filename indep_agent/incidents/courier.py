"""Delivers incident events at least once, on a thread for each target, so that none holds up another."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from indep_agent.incidents.record import IncidentEvent
from indep_agent.incidents.targets import Target, Undelivered

log = logging.getLogger(__name__)

MAX_NOTICES = 1_000
GIVE_UP_SECONDS = 24 * 3600
_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 15


@dataclass(frozen=True)
class Notice:
    """An event that a target has yet to take."""

    target: str
    event: IncidentEvent
    # Epoch seconds.
    queued_at: int


class Courier:
    """Retries each notice until its target takes it. An incident's end never overtakes its start."""

    def __init__(self, targets: Sequence[Target], may_send: Callable[[], bool] = lambda: True) -> None:
        self._targets, self._may_send = targets, may_send
        self._queues: dict[str, list[Notice]] = {target.key: [] for target in targets}
        self._changed = threading.Condition()
        self._closed = False
        # The names of the targets whose last round had a failure.
        self.failing: frozenset[str] = frozenset()
        for target in targets:
            threading.Thread(target=self._serve, args=(target,), name="notify", daemon=True).start()

    def address(self, event: IncidentEvent) -> list[Notice]:
        """The event's notice for each target. Store them, and then `add` them."""
        return [Notice(target.key, event, int(time.time())) for target in self._targets]

    def resume(self, notices: Iterable[Notice], earlier_targets: Collection[str]) -> None:
        """Take up stored notices. Those of a URL that is gone go to the new ones, which may correct it."""
        new = [key for key in self._queues if key not in earlier_targets]
        for notice in notices:
            heirs = [notice.target] if notice.target in self._queues else new
            if not heirs:
                log.warning("Dropped the notification of incident %s: its URL is gone.", notice.event.id)
            owed = self.undelivered()
            self.add([each for key in heirs if (each := replace(notice, target=key)) not in owed])

    def add(self, notices: Iterable[Notice]) -> None:
        """Start delivering."""
        with self._changed:
            for notice in notices:
                queue = self._queues[notice.target]
                queue.append(notice)
                if len(queue) > MAX_NOTICES:
                    log.error(
                        "Dropped the notification of incident %s: too many wait.", queue.pop(0).event.id
                    )
            self._changed.notify_all()

    def undelivered(self) -> list[Notice]:
        """The notices that are still owed."""
        with self._changed:
            return [notice for queue in self._queues.values() for notice in queue]

    def close(self) -> None:
        """Start no further delivery."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _serve(self, target: Target) -> None:
        queue, pause = self._queues[target.key], _FIRST_PAUSE_SECONDS
        while not self._closed:
            with self._changed:
                self._changed.wait_for(lambda: queue or self._closed)
                notices = list(queue)
            cause = self._round(target, notices)
            with self._changed:
                if cause and target.name not in self.failing:
                    log.warning("Cannot notify %s: %s. Trying again.", target.name, cause)
                self.failing = self.failing | {target.name} if cause else self.failing - {target.name}
                if cause:
                    self._changed.wait_for(lambda: self._closed, pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS) if cause else _FIRST_PAUSE_SECONDS

    def _round(self, target: Target, notices: list[Notice]) -> str | None:
        """Try each once, so that one which is always refused blocks no other. Gives the last failure."""
        cause, stuck = None, set()
        for notice in notices:
            event = notice.event
            if not self._may_send():
                self.close()
            if self._closed or event.id in stuck:
                continue
            try:
                target.send(event)
                log.info("Told %s that incident %s is %s.", target.name, event.id, event.status)
            except Undelivered as error:
                cause = str(error)
                if time.time() < notice.queued_at + GIVE_UP_SECONDS:
                    stuck.add(event.id)
                    continue
                log.error("Gave up telling %s of incident %s: %s.", target.name, event.id, cause)
            with self._changed:
                queue = self._queues[target.key]
                queue[:] = [each for each in queue if each is not notice]
        return cause
