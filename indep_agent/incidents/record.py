"""The incident record. Programs rely on every name here: add fields, never rename."""

from itertools import accumulate, takewhile
from typing import Literal

import msgspec
from msgspec.structs import replace

from indep_agent.monitoring.record import Label, Outcome

# Kafka refuses a message of over 1 MB by default.
_MAX_LIST_BYTES = 50_000
_MAX_MESSAGE_CHARACTERS = 4_000


class IncidentEvent(msgspec.Struct, kw_only=True, frozen=True):
    """The start of an incident, a revision of it, or its end."""

    schema: int = 1
    topology: str = ""
    # The same for all of an incident's events, and on every repeat.
    id: str
    status: Literal["firing", "resolved"]
    # Counts from 0. Of two events with one id, the higher revision is the later.
    revision: int = 0
    # The columns suspected, the likeliest first.
    columns: tuple[str, ...]
    # Whether the evidence singles out the first of them.
    certain: bool
    # The first column's values that moved most.
    values: tuple[Label, ...] = ()
    monitors: tuple[str, ...]
    segments: tuple[str, ...] = ()
    # The ids of the alerts that it gathers.
    alerts: tuple[str, ...] = ()
    # The window in which it began or, once resolved, in which it ended.
    window_start: str | None
    window_end: str | None
    # True while only records from before the topology's first start have shown it. Nobody is told then.
    history: bool = False
    message: str
    # Once resolved, why.
    outcome: Outcome | None = None
    # About how many records it has touched so far. None if its alerts cannot tell.
    affected: int | None = None
    # The page, opened on this incident. None without the setting `public_url`.
    url: str | None = None
    # Those of its monitors. Where they differ, the first monitor's.
    labels: dict[str, str] = {}
    # How many segments and alerts it has in all. A very long list of them is cut short.
    segment_count: int | None = None
    alert_count: int | None = None
    # Only in a summary, which is sent but not published: the ids of the incidents that it stands for.
    summarises: tuple[str, ...] = ()


class Standing(msgspec.Struct):
    """Where an incident stands, going by its published events. Its `firing` ones may be gone from a topic."""

    latest: IncidentEvent
    firing: IncidentEvent | None = None

    @property
    def resolved(self) -> IncidentEvent | None:
        """Its end, unless it is firing. A fault that flaps fires again after an end."""
        return self.latest if self.latest.status == "resolved" else None


def note_event(incidents: dict[str, Standing], event: IncidentEvent) -> None:
    """Take an event into the incidents by id, in any order and any number of times."""
    known = incidents.setdefault(event.id, Standing(event))
    if event.revision >= known.latest.revision:
        known.latest = event
    if event.status == "firing" and event.revision >= (known.firing or event).revision:
        known.firing = event


def within_limits(event: IncidentEvent) -> IncidentEvent:
    """The event with its lists and message cut short where need be, to fit any topic or webhook."""
    lists = {name: _leading(getattr(event, name)) for name in ("values", "monitors", "segments", "alerts")}
    return replace(event, message=event.message[:_MAX_MESSAGE_CHARACTERS], **lists)


def _leading(items: tuple[Label, ...]) -> tuple[Label, ...]:
    sizes = accumulate(len(msgspec.json.encode(item)) + 1 for item in items)
    return items[: sum(1 for _ in takewhile(lambda size: size <= _MAX_LIST_BYTES, sizes))]
