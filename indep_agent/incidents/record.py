"""The incident record. Programs rely on every name here: add fields, never rename."""

from typing import Literal

import msgspec

from indep_agent.monitoring.record import Label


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
