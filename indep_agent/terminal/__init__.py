"""Estimates, alerts and incidents as a terminal shows them.

`table` fits rows to a width, `comparison` is the output of `compare`, and `progress` shows how far a job
has come.
"""

import sys
from collections.abc import Mapping, Sequence

from rich.console import Console
from rich.text import Text

from indep_agent.errors import printable
from indep_agent.incidents.record import IncidentEvent
from indep_agent.monitoring.coverage import describe_sight
from indep_agent.monitoring.phrases import describe_rate
from indep_agent.monitoring.record import AlertEvent, EstimateRecord
from indep_agent.terminal.table import FIGURES, figures, interval, lay_out, whole_record_figures

_WORTH_EXPLAINING = 0.01

_LEGEND = "distance: 0 is independent. floor: what chance alone gives. Times are UTC."
_COLUMNS_LEGEND = (
    "excess: distance less floor; watch this. shift: change from the reference.",
    "limit: about the shift from which an alert fires.",
)
_FIELDS_LEGEND = (
    "Whole records show their closest pair; ~ if the values of a field were pooled.",
    "nearest: the field nearest its alert limit, which is 1.",
)
_INEXACT_LEGEND = "~: an estimate. interval: holds the true distance 95% of the time."
_L2_LEGEND = "L2: the Euclidean distance, not comparable with the usual total variation."


def title(record: EstimateRecord | AlertEvent) -> str:
    """The monitor's name, with the segment if it has one."""
    return printable(record.monitor if record.segment is None else f"{record.monitor} [{record.segment}]")


def window(record: EstimateRecord | AlertEvent | IncidentEvent) -> str:
    """The record's window, as briefly as it can be written."""
    if record.window_start is None or record.window_end is None:
        return "all"
    (start_day, start_time), (end_day, end_time) = (
        instant.rstrip("Z").split("T") for instant in (record.window_start, record.window_end)
    )
    if start_time == end_time == "00:00:00":
        return f"{start_day}..{end_day[5:] if start_day[:4] == end_day[:4] else end_day}"
    return f"{start_day} {start_time}..{end_time if start_day == end_day else f'{end_day} {end_time}'}"


def estimate_line(record: EstimateRecord) -> str:
    """An estimate on one line, for output that is not a terminal."""
    facts = dict(zip(FIGURES, figures(record), strict=True))
    facts |= {"interval": interval(record), "alerts": ",".join(record.alerts)}
    listed = " ".join(f"{name}={value}" for name, value in facts.items() if value)
    return f"{title(record)} window={window(record)} {listed}"


def alert_line(event: AlertEvent) -> Text:
    """An alert event on one line."""
    colour = "bold red" if event.status == "firing" else "bold green"
    return Text.assemble(
        (event.status.upper(), colour),
        f" {event.kind}, {title(event)}, {window(event)}: {printable(event.message)}",
    )


def incident_lines(events: Sequence[IncidentEvent]) -> list[Text]:
    """A count, and then each incident once: when it began and ended, and its latest message."""
    firing = {event.id: event for event in events if event.status == "firing"}
    ends = {event.id: f"ended in {window(event)}" for event in events if event.status == "resolved"}
    lines = [
        Text({0: "No incidents.", 1: "1 incident:"}.get(len(firing), f"{len(firing):,} incidents:"), "bold")
    ]
    for event in firing.values():
        when = f"{window(event)}, {ends.get(event.id, 'still firing')}"
        lines.append(Text.assemble(("INCIDENT", "bold red"), f" {when}: {printable(event.message)}"))
    return lines


def estimate_table(
    records: Sequence[EstimateRecord], width: int, notes: Mapping[str, str] | None = None
) -> list[Text]:
    """The lines of the table. `notes`, by title, fill the alerts column where nothing is firing."""
    rows, whole = list(map(figures, records)), list(map(whole_record_figures, records))
    count, distance, *others = ([row[at] for row in rows] for at in range(len(FIGURES)))
    intervals = list(map(interval, records))
    columns = {
        "monitor": list(map(title, records)),
        "window": list(map(window, records)),
        "count": count,
        "expected": [each["expected"] for each in whole],
        "distance": distance,
        "interval": intervals,
        **dict(zip(FIGURES[2:], others, strict=True)),
        "nearest": [each["nearest"] for each in whole],
        "alerts": [
            _alerts(record) or (notes or {}).get(title(record), "learning" if record.learning else "")
            for record in records
        ],
    }
    unused = [heading for heading in ("expected", "interval", "nearest") if not any(columns[heading])]
    for heading in unused + (["shift", "limit"] if _all_are_whole(records) else []):
        del columns[heading]
    return list(lay_out(columns, records, width))


def _all_are_whole(records: Sequence[EstimateRecord]) -> bool:
    return bool(records) and all(record.fields is not None for record in records)


def _alerts(record: EstimateRecord) -> str:
    """The kinds of alert that are firing, and of a whole record the fields that they concern."""
    fields = printable(", ".join(record.firing_fields or ()))
    return ",".join(record.alerts) + (f" ({fields})" if fields else "")


def legend(records: Sequence[EstimateRecord]) -> Text:
    """What the table's headings mean."""
    lines = [_LEGEND, *(["excess: distance less floor."] if _all_are_whole(records) else _COLUMNS_LEGEND)]
    if any(record.fields is not None for record in records):
        lines += _FIELDS_LEGEND
    if any(map(interval, records)):
        lines.append(_INEXACT_LEGEND)
    if any(record.metric == "l2" for record in records):
        lines.append(_L2_LEGEND)
    return Text("\n".join(lines), "dim")


def adjustment_lines(record: EstimateRecord) -> list[str]:
    """With `given` or `unit`: the p-value, what the records are worth, and the leading rates."""
    facts = [title(record), *([window(record)] if record.window_end else [])]
    facts += [f"given {record.given}"] if record.given else []
    facts += [f"in units of {record.unit}"] if record.unit else []
    line = f"{', '.join(facts)}: " + (
        "no figures." if record.p_value is None else f"p-value {record.p_value:.2g}."
    )
    if record.effective_count is not None:
        line += f" The {record.count:,} records are worth about {record.effective_count:,} independent ones."
    rates = [f"  {describe_rate(rate, record.given or '')}" for rate in (record.rates or ())[:5]]
    return list(map(printable, [line, *rates]))


def _was_judged(record: EstimateRecord) -> bool:
    scores = (field.score for field in record.fields or ())
    return any(figure is not None for figure in (record.learning, record.shift, *scores))


def print_remarks(notes: Sequence[str], warnings: Sequence[str]) -> None:
    """Print notes and warnings, which must be safe to print, to standard error."""
    for line in (*notes, *(f"warning: {warning}" for warning in warnings)):
        print(line, file=sys.stderr)


def print_report(
    estimates: Sequence[EstimateRecord], events: Sequence[AlertEvent], incidents: Sequence[IncidentEvent]
) -> None:
    """What `scan` prints: incidents, the table, what each monitor could see, alerts and warnings."""
    console = Console(highlight=False, markup=False, emoji=False, width=None if sys.stdout.isatty() else 1000)
    if not estimates:
        console.print("No window holds a record.")
        return
    # Where no window was judged, "No incidents" would promise too much.
    if incidents or any(map(_was_judged, estimates)):
        console.print(*incident_lines(incidents), "", sep="\n", soft_wrap=True)
    console.print(*estimate_table(estimates, console.width), "", legend(estimates), sep="\n")
    for record in estimates:
        if record.window_end is None and record.top_cells and (record.excess or 0) >= _WORTH_EXPLAINING:
            console.print(f"\n{title(record)}, furthest from independent:")
            for cell in record.top_cells[:5]:
                values = ", ".join(
                    f"{column}={'(missing)' if value is None else value}"
                    for column, value in zip(record.columns, cell.values, strict=True)
                )
                console.print(
                    f"  {printable(values)}: {cell.observed:,.0f} seen, {cell.expected:,.0f} expected"
                )
    for record in {title(each): each for each in estimates if each.given or each.unit}.values():
        console.print("", *adjustment_lines(record), sep="\n", soft_wrap=True)
    learned = {title(record) for record in estimates if record.learning is False}
    sights = {
        title(record): sight
        for record in estimates
        if (sight := describe_sight(record)) and not (record.learning and title(record) in learned)
    }
    if sights:
        console.print("", *(f"{name} {sight}." for name, sight in sights.items()), sep="\n")
    if events:
        console.print()
    for event in events:
        console.print(alert_line(event))
    # The last of each monitor only: a warning tends to repeat in every window, with other figures.
    warned = {record.monitor: record.warnings for record in estimates if record.warnings}
    for monitor, warnings in warned.items():
        for warning in warnings:
            print(printable(f"warning: {monitor}: {warning}"), file=sys.stderr)
