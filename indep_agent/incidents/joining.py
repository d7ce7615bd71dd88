"""Decides whether new alerts are more of an incident, or a fault of their own."""

import math
from collections.abc import Callable, Collection, Hashable, Sequence

from indep_agent.incidents.incident import Incident
from indep_agent.incidents.suspects import Verdict, leading_alerts
from indep_agent.incidents.waiting import end_of
from indep_agent.monitoring.record import WHOLE_RECORD_KINDS, AlertEvent
from indep_agent.units import parse_instant

# A fault starts inside a window, and a weak tie needs several to show it. One that flaps is back as soon.
JOINING_WINDOWS = 5


def length_of(event: AlertEvent) -> int:
    """The length of an alert's window. 0 on the whole stream."""
    return end_of(event) - (parse_instant(event.window_start) if event.window_start else 0)


def links_of(event: AlertEvent) -> list[Hashable]:
    """Alerts of one window are one incident if they share a column or a `fields` monitor's segment, or are
    both about volume.
    """
    links: list[Hashable] = [(event.monitor, event.segment)] if event.kind in WHOLE_RECORD_KINDS else []
    return [*event.columns, *links, *([("volume",)] if event.kind == "volume" else [])]


def comes_back(incident: Incident, group: Sequence[AlertEvent], verdict: Verdict) -> bool:
    """Whether alerts of the incident that ended lately fire again, and point to the same suspect."""
    if not (reach := JOINING_WINDOWS * max(map(length_of, group))):
        return False
    now = end_of(group[0])
    lately = {
        _what_fired(alert)
        for alert in incident.alerts
        if (ended_at := incident.tally(alert.id).ended_at) is not None and 0 <= now - ended_at <= reach
    }
    if own := leading_alerts(group):
        return _what_fired(own[0]) in lately
    before = incident.latest.columns[: 1 if incident.latest.certain else None]
    again = verdict.columns[: 1 if verdict.certain else None]
    return not set(before).isdisjoint(again) and any(_what_fired(alert) in lately for alert in group)


def returns_until(incident: Incident) -> float:
    """The end of the last window in which an incident whose alerts have ended can come back."""
    ending = incident.ending
    if ending is None or ending.outcome != "recovered" or ending.window_end is None:
        return -math.inf
    return end_of(ending) + JOINING_WINDOWS * length_of(ending)


def calm_needed_after(incident: Incident, alert: AlertEvent) -> int:
    """How long an incident must stay calm to be over, once this alert has joined: twice its longest pause."""
    pause = 0 if incident.firing or not incident.ending else end_of(alert) - end_of(incident.ending)
    return max(incident.calm_needed, min(2 * pause, JOINING_WINDOWS * length_of(alert)))


def continues(
    incident: Incident, group: Sequence[AlertEvent], verdict: Verdict, linked: Collection[str], is_new: bool
) -> bool:
    """Whether new alerts are more of a firing incident: soon after it, on its series or its suspect.

    `linked` holds the monitors that share columns with the incident's. `is_new` says that the incident opened
    just now by the wall clock, which is the only clock that alerts on the whole stream have.
    """
    first, is_near = incident.alerts[0], group[0].monitor in linked
    segments = {alert.segment for alert in incident.alerts}
    if None in (first.window_end, group[0].window_end) and not (
        is_new and first.window_end == group[0].window_end and all(a.segment in segments for a in group)
    ):
        return False
    length = max(map(length_of, (first, *group)))
    if leading_alerts([*incident.alerts, *group]):
        return is_near and _is_same_fault_of_records(incident, group, verdict, length)
    reach, now, suspects = JOINING_WINDOWS * length, end_of(group[0]), set(incident.latest.columns)
    recent = {(a.monitor, a.segment) for a in incident.alerts if now - end_of(a) <= reach}
    return all((alert.monitor, alert.segment) in recent for alert in group) or (
        is_near
        and abs(now - end_of(first)) <= reach
        and (verdict.columns[0] in suspects or all(suspects & set(alert.columns) for alert in group))
    )


def is_of_another_time(
    incident: Incident, group: Sequence[AlertEvent], reached: Callable[[str], float]
) -> bool:
    """Whether a backfill, which is far behind the other monitors, has brought the two together.

    `reached` gives the end of a monitor's latest closed window.
    """
    now, reach = end_of(group[0]), JOINING_WINDOWS * max(map(length_of, (incident.alerts[0], *group)))
    if all(alert.backfill for alert in group) and now < end_of(incident.alerts[0]) - reach:
        return True
    return all(
        alert.backfill and max(reached(alert.monitor), end_of(alert)) < now - reach
        for alert in incident.firing_alerts()
    )


def origin_of(group: Sequence[AlertEvent], linked: Sequence[str]) -> str:
    """What the id of a new incident is made from. It must not depend on the order in which alerts arrive.

    Alerts of closed windows arrive together, so the first by name will do. Those of a `fields` monitor come
    one by one while their window is open, and have only that window and their `linked` monitors in common.
    """
    own = leading_alerts(group)
    return f"{min(linked)} {own[0].window_end}" if own and own[0].window_end and linked else group[0].id


def _is_same_fault_of_records(
    incident: Incident, group: Sequence[AlertEvent], verdict: Verdict, length: int
) -> bool:
    """The rule where a `fields` monitor or a silence is involved. `length` is that of a window.

    Such a monitor raises no alert for what a firing one explains, so a later alert on another field is
    another fault. But a fault's first window may show only a part of it.
    """
    segments = {alert.segment for alert in incident.alerts}
    is_same_segment = any(alert.segment in segments for alert in group)
    is_soon = abs(end_of(group[0]) - end_of(incident.alerts[0])) <= length
    if all(alert.kind in ("stale", "volume") for alert in (*incident.alerts, *group)):
        # One gap shows in every segment. A silence of all a monitor's topics is that of each segment too.
        is_all_silent = any(a.kind == "stale" and a.segment is None for a in incident.alerts)
        if is_soon or is_same_segment or is_all_silent:
            return True
    # An alert that takes the place of an old one tells of a further fault in the same field.
    reach = end_of(group[0]) - JOINING_WINDOWS * length
    if {_what_fired(a) for a in incident.firing_alerts() if end_of(a) < reach} & set(map(_what_fired, group)):
        return False
    return not set(incident.latest.columns).isdisjoint(verdict.columns) or (is_same_segment and is_soon)


def _what_fired(alert: AlertEvent) -> Hashable:
    """One fault may show as `pattern` at one time and as `strength` at the next."""
    kind = "pattern" if alert.kind == "strength" else alert.kind
    return alert.monitor, alert.segment, kind, alert.columns[:1]
