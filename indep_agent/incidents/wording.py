"""The sentences of an incident, for the person on call."""

import json
from collections.abc import Sequence

from indep_agent.incidents.suspects import Verdict, leading_alerts
from indep_agent.monitoring.record import AlertEvent, Label

_MOST_LISTED, _MOST_QUOTED = 5, 3
_MOST_CHARACTERS = 60


def headline(columns: Sequence[str], certain: bool, values: Sequence[Label]) -> str:
    """The first sentence, which names the suspect."""
    if not columns:
        return ""
    if not certain:
        return f"Suspect {_listed(columns, 'or')}."
    where = f", above all where it is {_listed(list(map(_quoted, values)), 'or')}" if values else ""
    return f"Suspect {columns[0]}{where}."


def began(verdict: Verdict, alerts: Sequence[AlertEvent]) -> str:
    """The suspect, the evidence, and one alert's own account as an example."""
    if own := leading_alerts(alerts):
        rest = [column for alert in own[_MOST_QUOTED:] for column in alert.columns[:1]]
        on = f", on {_listed(list(dict.fromkeys(rest)))}" if rest else ""
        more = [f"{len(own) - _MOST_QUOTED:,} more alerts fire{on}."] if len(own) > _MOST_QUOTED else []
        return " ".join([alert.message for alert in own[:_MOST_QUOTED]] + more)
    suspect = verdict.columns[0]
    sentences = [
        headline(verdict.columns, verdict.certain, verdict.values),
        *(_singled_out(verdict, alerts) if verdict.certain else [_in_doubt(alerts)]),
    ]
    if change := verdict.own_change:
        sentences.append(
            f"{suspect} changed by itself too: {_quoted(change.value)} is {change.share:.0%} of the records, "
            f"usually {change.usual_share:.0%}."
        )
    if segments := list(dict.fromkeys(alert.segment for alert in alerts if alert.segment is not None)):
        sentences.append(f"Seen in {_listed(list(map(_quoted, segments)))}.")
    return " ".join([*sentences, *_example(verdict, alerts)])


def ended(columns: Sequence[str], last: AlertEvent) -> str:
    """That an incident is over, with the reason that its last alert gave."""
    subject = f" on {_listed(columns, 'or')}" if columns else ""
    return f"The incident{subject} is over. In {last.monitor}: {last.message}"


def _example(verdict: Verdict, alerts: Sequence[AlertEvent]) -> list[str]:
    """One of the suspect's alerts. Of one that sees a swap in a column that is cleared, only the counts."""
    suspect = verdict.columns[0]
    agreeing = (suspect, None, *(() if verdict.certain else verdict.columns))

    def preference(alert: AlertEvent) -> tuple[int, bool]:
        return (*agreeing, alert.swapped_in).index(alert.swapped_in), alert.kind != "pattern"

    example = min((alert for alert in alerts if suspect in alert.columns), key=preference)
    if example.swapped_in in agreeing:
        return [f"In {example.monitor}: {example.message}"]
    return [
        f"In {example.monitor}: "
        + " with ".join(f"{name} {_quoted(v)}" for name, v in zip(example.columns, cell.values, strict=False))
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
        f"Its {'tie' if len(partners) == 1 else 'ties'} with {_listed(partners)} changed{rest}.",
        *([f"Other ties changed too, which points to {_listed(others)}."] if others else []),
    ]


def _in_doubt(alerts: Sequence[AlertEvent]) -> str:
    pairs = list(dict.fromkeys(" x ".join(alert.columns) for alert in alerts))
    return f"{_listed(pairs)} changed, and the monitors cannot tell which column is the cause."


def _listed(words: Sequence[str], joint: str = "and") -> str:
    if len(words) > _MOST_LISTED:
        words = [*words[: _MOST_LISTED - 1], f"{len(words) - _MOST_LISTED + 1:,} more"]
    return f"{', '.join(words[:-1])} {joint} {words[-1]}" if len(words) > 1 else words[0]


def _quoted(value: Label) -> str:
    if value is None:
        return "missing"
    return json.dumps(
        value if len(value) <= _MOST_CHARACTERS else value[:_MOST_CHARACTERS] + "...", ensure_ascii=False
    )
