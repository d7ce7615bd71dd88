"""Decides whether new alerts are more of an incident, or a fault of their own."""

from collections.abc import Collection, Hashable, Sequence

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


def continues(
    incident: Incident, group: Sequence[AlertEvent], verdict: Verdict, linked: Collection[str], is_new: bool
) -> bool:
    """Whether new alerts are more of a firing incident: soon after it, on its series or its suspect.

    `linked` holds the monitors that share columns with the incident's. `is_new` says that the incident opened
    just now by the wall clock, which is the only clock that alerts on the whole stream have.
    """
    first, suspects = incident.alerts[0], set(incident.latest.columns)
    is_near, length = group[0].monitor in linked, max(map(length_of, (first, *group)))
    segments = {alert.segment for alert in incident.alerts}
    if None in (first.window_end, group[0].window_end) and not (
        is_new and first.window_end == group[0].window_end and all(a.segment in segments for a in group)
    ):
        return False
    if any(alert.kind in WHOLE_RECORD_KINDS for alert in (*incident.alerts, *group)):
        # A `fields` monitor raises no alert for what a firing one explains, so a later one on another
        # field is another fault. But a fault's first window may show only a part of it.
        is_same_place = any(alert.segment in segments for alert in group)
        is_soon = abs(end_of(group[0]) - end_of(first)) <= length
        is_silence = all(alert.kind in ("stale", "volume") for alert in (*incident.alerts, *group))
        # One gap shows in every segment. A silence of all a monitor's topics is that of each segment too.
        if is_silence and (is_soon or any(a.kind == "stale" and a.segment is None for a in incident.alerts)):
            return is_near
        shares_a_suspect = not suspects.isdisjoint(verdict.columns)
        return is_near and (shares_a_suspect or (is_same_place and (is_soon or is_silence)))
    reach, now = JOINING_WINDOWS * length, end_of(group[0])
    recent = {(a.monitor, a.segment) for a in incident.alerts if now - end_of(a) <= reach}
    return all((alert.monitor, alert.segment) in recent for alert in group) or (
        is_near
        and abs(now - end_of(first)) <= reach
        and (verdict.columns[0] in suspects or all(suspects & set(alert.columns) for alert in group))
    )


def _what_fired(alert: AlertEvent) -> Hashable:
    """One fault may show as `pattern` at one time and as `strength` at the next."""
    kind = "pattern" if alert.kind == "strength" else alert.kind
    return alert.monitor, alert.segment, kind, alert.columns[:1]
