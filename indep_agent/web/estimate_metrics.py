"""Gauges for the figures of estimate records."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from heapq import nsmallest
from itertools import chain, islice
from typing import NamedTuple

from msgspec.structs import replace
from prometheus_client.core import GaugeMetricFamily, Metric

from indep_agent.errors import printable
from indep_agent.monitoring.coverage import comparing_alerts
from indep_agent.monitoring.record import AlertKind, EstimateRecord, Label
from indep_agent.topology import Monitor
from indep_agent.units import SECOND, parse_instant


class Cap(NamedTuple):
    """How many of something may have gauges."""

    per_monitor: int
    per_worker: int

    def share(self, monitors: int) -> int:
        """What each of so many monitors gets."""
        return min(self.per_worker // max(monitors, 1), self.per_monitor)


# Segments, cells and the names of fields come from the data, so these bound what it can do to Prometheus.
SEGMENTS = Cap(per_monitor=200, per_worker=2_000)
# A field or a pair counts once in each segment.
FIELDS = Cap(per_monitor=500, per_worker=2_000)
PAIRS = Cap(per_monitor=100, per_worker=1_000)
MAX_CELLS = 5
MAX_SERIES_WITH_CELLS = 500
MAX_LABEL_LENGTH = 100

# Control characters, line separators and direction marks. The format has its own escape for a line feed.
_UNSAFE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")
_KINDS_OF_COLUMNS: tuple[AlertKind, ...] = ("pattern", "strength", "threshold")

_FIGURES = {
    "distance": "Distance of the columns from independence.",
    "lower": "Lower end of the distance's 95% interval.",
    "upper": "Upper end of the distance's 95% interval.",
    "exact": "1 if the distance is exact, 0 if it is estimated.",
    "noise_floor": "Distance that independent columns would show by chance.",
    "excess": "Distance above the noise floor.",
    "p_value": "P-value against independence.",
    "mutual_information": "Mutual information, or total correlation beyond two columns, in nats.",
    "cramers_v": "Cramer's V of a pair of columns.",
    "shift": "Change in the pattern of dependence from the reference.",
    "shift_floor": "Shift that chance alone would give.",
    "shift_limit": "About the shift from which a pattern alert fires.",
    "detectable": "About the smallest share of the records that a change must move to be seen.",
    "detectable_volume": "About the smallest fall in the number of records that would fire.",
    "repeats": "About the share of the records that repeat a value of the unique field.",
    "learning": "1 while the monitor is still learning its baseline.",
    "agreement": "How often records that agree in one column agree in the others, beyond chance.",
    "lost_share": "Share of the monitor's records in the window that are known to be late or rejected.",
    "final": "1 if the window has closed.",
    "state_bytes": "Serialized size of the sketch behind the estimate.",
}
_INSTANTS = {
    "window_start": "Start of the window, in event time.",
    "window_end": "End of the window, in event time.",
    "reference_start": "Start of the reference that shift is measured from, in event time.",
    "reference_end": "End of the reference that shift is measured from, in event time.",
    "since": "When the monitor began, if it was added to a running topology.",
}
_OTHERS = {
    # Prometheus keeps the suffix _count for summaries and histograms.
    "records": "Net weight of the records in the window: the estimate's count.",
    "open_records": "Net weight of the records so far in the newest open window.",
    "open_distance": "Distance so far in the newest open window.",
    "alert": "1 while an alert of this kind is firing.",
    "warnings": "Number of warnings on the estimate.",
    "cell_observed": "Observed count of a combination of values that drives the estimate.",
    "cell_expected": "Count of that combination if the columns were independent.",
    "segments_hidden": "Segments left out of these gauges by their cap.",
    "expected_records": "The count that the window was expected to reach.",
    "field_missing_share": "Share of the records that lack the field.",
    "field_usual_missing_share": "Share of the reference's records that lack the field.",
    "field_score": "The evidence of a change in the field, over its limit.",
    "field_alert": "1 while the field has an alert firing.",
    "field_pooled": "1 if the field had too many values to keep apart.",
    "fields_hidden": "Fields left out of the field gauges by their cap, summed over segments.",
    "fields_left_out": "Fields, or maps of them, that the monitor does not watch.",
    "pair_distance": "Distance of two fields from independence.",
    "pair_noise_floor": "Distance that the two fields would show by chance.",
    "pair_excess": "The pair's distance above its noise floor.",
    "pair_pooled": "1 if the values of either field were pooled, which understates the tie.",
    "pairs_hidden": "Pairs left out of the pair gauges, summed over segments.",
}

Labels = dict[str, str]
# A gauge's name, its labels and its value. None gives no sample.
Sample = tuple[str, Labels, float | None]


def alert_kinds(monitor: Monitor) -> Sequence[AlertKind]:
    """The kinds for which a monitor has an `indep_alert` series even while they are not firing."""
    kinds = comparing_alerts(monitor) if monitor.watches_fields else _KINDS_OF_COLUMNS
    return [*kinds, "stale"] if monitor.watches_silence or monitor.watches_counting else kinds


def estimate_metrics(
    records: Iterable[EstimateRecord], kinds: Mapping[str, Sequence[AlertKind]]
) -> Iterator[Metric]:
    """The gauges of each monitor and segment. `kinds` has the `alert_kinds` of each monitor."""
    helps = _FIGURES | {f"{name}_timestamp_seconds": text for name, text in _INSTANTS.items()} | _OTHERS
    families = {name: GaugeMetricFamily(f"indep_{name}", text) for name, text in helps.items()}
    for name, labels, value in _samples(records, kinds):
        if value is not None:
            families[name].add_sample(f"indep_{name}", labels, float(value))
    return (family for family in families.values() if family.samples)


def _samples(records: Iterable[EstimateRecord], kinds: Mapping[str, Sequence[AlertKind]]) -> Iterator[Sample]:
    main, newest_open = _by_series(records)
    cap = max(SEGMENTS.share(sum(None not in segments for segments in main.values())), 1)
    whole = sum(any(each.fields is not None for each in segments.values()) for segments in main.values())
    exported = []
    for monitor, segments in main.items():
        ranked = sorted(segments.values(), key=_alerting_then_largest)
        exported += ranked[:cap]
        if None not in segments:
            yield "segments_hidden", {"monitor": monitor}, max(len(segments) - cap, 0)
        if any(record.fields is not None for record in ranked):
            shown = sorted(ranked[:cap], key=_alerting_then_by_name)
            counts = [len(record.fields or ()) for record in ranked]
            fields, pairs = list(_fields(shown, FIELDS.share(whole))), list(_pairs(shown, PAIRS.share(whole)))
            yield from fields + pairs
            given = Counter(name for name, _, _ in fields + pairs)
            all_pairs = sum(len(each.columns) * (len(each.columns) - 1) // 2 for each in ranked)
            yield "fields_hidden", {"monitor": monitor}, max(sum(counts) - given["field_alert"], 0)
            yield "pairs_hidden", {"monitor": monitor}, all_pairs - given["pair_excess"]

    for rank, record in enumerate(sorted(exported, key=_alerting_then_by_name)):
        labels = _labels(record)
        for name in _FIGURES:
            yield name, labels, getattr(record, name)
        for name in _INSTANTS:
            if instant := getattr(record, name):
                yield f"{name}_timestamp_seconds", labels, parse_instant(instant) / SECOND
        yield "records", labels, record.count
        yield "expected_records", labels, record.expected_count
        yield "warnings", labels, len(record.warnings)
        if record.fields is not None:
            yield "fields_left_out", labels, len(record.left_out or ())
        for kind in dict.fromkeys((*kinds.get(record.monitor, ()), *record.alerts)):
            yield "alert", {**labels, "kind": kind}, kind in record.alerts
        if partial := newest_open.get((record.monitor, record.segment)):
            yield "open_records", labels, partial.count
            yield "open_distance", labels, partial.distance
        if rank < MAX_SERIES_WITH_CELLS:
            # A dict, since two cells that read the same must not make two samples with the same labels.
            cells = {_cell_label(cell.values): cell for cell in (record.top_cells or ())[:MAX_CELLS]}
            for text, cell in cells.items():
                yield "cell_observed", {**labels, "cell": text}, cell.observed
                yield "cell_expected", {**labels, "cell": text}, cell.expected


def _fields(records: Sequence[EstimateRecord], cap: int) -> Iterator[Sample]:
    """Of one monitor's records, the fields that fire, and then the others in the order given."""
    firing = [(record, name) for record in records for name in record.firing_fields or ()]
    calm = (
        (record, field.name)
        for record in records
        for field in record.fields or ()
        if field.name not in (record.firing_fields or ())
    )
    for record, name in islice(chain(firing, calm), cap):
        labels = {**_labels(record), "field": safe_label(name)}
        yield "field_alert", labels, name in (record.firing_fields or ())
        # A field that first appears in the open window can fire before it has figures.
        if field := next((each for each in record.fields or () if each.name == name), None):
            yield "field_missing_share", labels, field.missing
            yield "field_usual_missing_share", labels, field.usual_missing
            yield "field_score", labels, field.score
            yield "field_pooled", labels, field.pooled


def _pairs(records: Sequence[EstimateRecord], cap: int) -> Iterator[Sample]:
    """Of one monitor's records, the closest pair of each, then the second closest, and so on."""
    ranked = ((rank, record, pair) for record in records for rank, pair in enumerate(record.pairs or ()))
    for _, record, pair in nsmallest(cap, ranked, key=lambda each: each[0]):
        labels = {
            **_labels(record),
            "field": safe_label(pair.columns[0]),
            "partner": safe_label(pair.columns[1]),
        }
        for figure in ("distance", "noise_floor", "excess", "pooled"):
            yield f"pair_{figure}", labels, getattr(pair, figure)


def _by_series(
    records: Iterable[EstimateRecord],
) -> tuple[dict[str, dict[str | None, EstimateRecord]], dict[tuple[str, str | None], EstimateRecord]]:
    """Each series' last closed window, or else its open one; and apart from those, its newest open one."""
    main: dict[str, dict[str | None, EstimateRecord]] = {}
    newest_open = {}
    for record in sorted(records, key=lambda record: (record.final, record.window_end or "")):
        main.setdefault(record.monitor, {})[record.segment] = record
        if record.window_end and not record.final:
            newest_open[record.monitor, record.segment] = record
    # A monitor of whole records can fire before its window closes.
    for (monitor, segment), partial in newest_open.items():
        if partial.fields is not None and partial.alerts:
            closed = main[monitor][segment]
            fields = dict.fromkeys((closed.firing_fields or ()) + (partial.firing_fields or ()))
            main[monitor][segment] = replace(
                closed, alerts=closed.alerts + partial.alerts, firing_fields=tuple(fields)
            )
    return main, newest_open


def _alerting_then_largest(record: EstimateRecord) -> tuple[bool, int, str]:
    return not record.alerts, -record.count, record.segment or ""


def _alerting_then_by_name(record: EstimateRecord) -> tuple[bool, bool, str, str]:
    """An order that traffic does not change, so that the same series keep their cells."""
    return not record.alerts, record.segment is not None, record.monitor, record.segment or ""


def _cell_label(values: tuple[Label, ...]) -> str:
    return safe_label(" | ".join("(missing)" if value is None else value for value in values))


def _labels(record: EstimateRecord) -> Labels:
    segment = {} if record.segment is None else {"segment": safe_label(record.segment)}
    return {"monitor": record.monitor, **segment}


def safe_label(text: str) -> str:
    """A value from the data as a label's value: cut to length, with control characters spelled out.

    One that had to be changed ends in a digest, which keeps it apart from any that reads the same.
    """
    safe = _UNSAFE.sub(lambda found: printable(found[0]), text)
    if safe == text and len(text) <= MAX_LABEL_LENGTH:
        return text
    return f"{safe[: MAX_LABEL_LENGTH - 9]}~{hashlib.sha256(text.encode()).hexdigest()[:8]}"
