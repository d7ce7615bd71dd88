"""The sentences of an incident, for the person on call."""

from collections.abc import Sequence

from indep_agent.incidents.record import IncidentEvent
from indep_agent.incidents.suspects import Verdict, leading_alerts
from indep_agent.monitoring.phrases import listed, quoted
from indep_agent.monitoring.record import AlertEvent

_MOST_QUOTED = 3
# For each outcome, how a title starts and how a sentence ends.
_ENDS = {
    "recovered": ("RESOLVED (recovered)", "is over: the data has recovered"),
    "accepted": ("ENDED (accepted)", "has ended because the change was accepted"),
    "expired": ("ENDED (expired, not recovered)", "has expired without the data going back"),
    "removed": (
        "ENDED (alert removed)",
        "has ended because its alert was removed, and the data may not have gone back",
    ),
}


def title_of(event: IncidentEvent) -> str:
    """The subject line of a notification. Only an incident whose data went back is called resolved."""
    if event.summarises:
        return f"SUMMARY {event.topology}: {len(event.summarises):,} incidents that are over"
    state = "FIRING" if event.status == "firing" else _ENDS[event.outcome or "recovered"][0]
    return f"{state} {event.topology}: {subject_of(event)}"


def began(verdict: Verdict, alerts: Sequence[AlertEvent]) -> str:
    """What happened, in one alert's own words. Then the suspect, and the evidence for it."""
    if own := leading_alerts(alerts):
        # An alert that has come back is told once, as it is now.
        own = list({(each.monitor, each.segment, each.kind, each.columns[:1]): each for each in own}.values())
        rest = [column for alert in own[_MOST_QUOTED:] for column in alert.columns[:1]]
        on = f", also on {listed(list(dict.fromkeys(rest)))}" if rest else ""
        more = [f"{len(own):,} alerts fire in all{on}."] if len(own) > _MOST_QUOTED else []
        return " ".join([alert.message for alert in own[:_MOST_QUOTED]] + more)
    suspect, sentences = verdict.columns[0], _example(verdict, alerts)
    sentences += [
        _suspects(verdict),
        *(_singled_out(verdict, alerts) if verdict.certain else [_in_doubt(alerts)]),
    ]
    if change := verdict.own_change:
        value = "missing" if change.value is None else quoted(change.value)
        sentences.append(
            f"{suspect} changed by itself too: it is {value} in {change.share:.0%} of the "
            f"records, usually {change.usual_share:.0%}."
        )
    if segments := list(dict.fromkeys(alert.segment for alert in alerts if alert.segment is not None)):
        sentences.append(f"Seen in {listed(list(map(quoted, segments)))}.")
    return " ".join(sentences)


def ended(columns: Sequence[str], last: AlertEvent) -> str:
    """How an incident ended, with the reason that one of its alerts gave."""
    subject = f" on {listed(columns, 'or')}" if columns else ""
    how = _ENDS[last.outcome or "recovered"][1]
    return f"The incident{subject} {how}. In {last.monitor}: {last.message}"


def _suspects(verdict: Verdict) -> str:
    return f"Suspect {verdict.columns[0] if verdict.certain else listed(verdict.columns, 'or')}."


def subject_of(event: IncidentEvent) -> str:
    """What an incident is about, in a word or a few."""
    return " or ".join(event.columns[: 1 if event.certain else _MOST_QUOTED]) or "volume"


def _example(verdict: Verdict, alerts: Sequence[AlertEvent]) -> list[str]:
    """One of the suspect's alerts. Of one that sees a swap in a column that is cleared, only the counts."""
    suspect = verdict.columns[0]
    agreeing = (suspect, None, *(() if verdict.certain else verdict.columns))

    def preference(alert: AlertEvent) -> tuple[int, bool]:
        return (*agreeing, alert.swapped_in).index(alert.swapped_in), alert.kind != "pattern"

    example = min((alert for alert in alerts if suspect in alert.columns), key=preference)
    if example.swapped_in in agreeing:
        return [example.message]
    return [
        " with ".join(f"{name} {quoted(v)}" for name, v in zip(example.columns, cell.values, strict=False))
        + f" has {cell.observed:,.0f} of the records, where {cell.expected:,.0f} would be usual."
        for cell in example.cells[:1]
    ]


def _singled_out(verdict: Verdict, alerts: Sequence[AlertEvent]) -> list[str]:
    suspect, *others = verdict.columns
    partners = [column for alert in alerts if suspect in alert.columns for column in alert.columns]
    partners = [column for column in dict.fromkeys(partners) if column != suspect] or [suspect]
    calm = sum(suspect not in columns for columns in verdict.calm)
    rest = f", while {calm} {'monitor' if calm == 1 else 'monitors'} without it stayed calm" if calm else ""
    return [
        f"Its {'tie' if len(partners) == 1 else 'ties'} with {listed(partners)} changed{rest}.",
        *([f"Other ties changed too, which points to {listed(others)}."] if others else []),
    ]


def _in_doubt(alerts: Sequence[AlertEvent]) -> str:
    pairs = list(dict.fromkeys(" x ".join(alert.columns) for alert in alerts))
    return f"{listed(pairs)} changed, and the monitors cannot tell which column is the cause."
