"""Gauges for the fields of estimate records."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import get_args

from prometheus_client.core import GaugeMetricFamily, Metric

from indep_agent.monitoring.record import AlertKind, EstimateRecord, Label
from indep_agent.units import SECOND, parse_instant

# Segments and cells are users' values, so each of these bounds what they can do to Prometheus.
MAX_SEGMENTS_PER_MONITOR = 200
MAX_SEGMENTS_PER_WORKER = 2_000
MAX_CELLS = 5
MAX_SERIES_WITH_CELLS = 500
MAX_LABEL_LENGTH = 100

_FIELDS = {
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
}


def estimate_metrics(records: Iterable[EstimateRecord]) -> Iterator[Metric]:
    """The gauges of each monitor and segment: its last closed window, or else its open one."""
    helps = _FIELDS | {f"{name}_timestamp_seconds": text for name, text in _INSTANTS.items()} | _OTHERS
    families = {name: GaugeMetricFamily(f"indep_{name}", text) for name, text in helps.items()}

    def add(name: str, labels: dict[str, str], value: float | None) -> None:
        if value is not None:
            families[name].add_sample(f"indep_{name}", labels, float(value))

    main, newest_open = _by_series(records)
    segmented = sum(None not in segments for segments in main.values())
    cap = min(max(MAX_SEGMENTS_PER_WORKER // max(segmented, 1), 1), MAX_SEGMENTS_PER_MONITOR)
    exported = []
    for monitor, segments in main.items():
        exported += sorted(segments.values(), key=_alerting_then_largest)[:cap]
        if None not in segments:
            add("segments_hidden", {"monitor": monitor}, max(len(segments) - cap, 0))

    for rank, record in enumerate(sorted(exported, key=_alerting_then_by_name)):
        labels = {"monitor": record.monitor}
        if record.segment is not None:
            labels["segment"] = _label(record.segment)
        for name in _FIELDS:
            add(name, labels, getattr(record, name))
        for name in _INSTANTS:
            if instant := getattr(record, name):
                add(f"{name}_timestamp_seconds", labels, parse_instant(instant) / SECOND)
        add("records", labels, record.count)
        add("warnings", labels, len(record.warnings))
        for kind in get_args(AlertKind):
            add("alert", {**labels, "kind": kind}, kind in record.alerts)
        if partial := newest_open.get((record.monitor, record.segment)):
            add("open_records", labels, partial.count)
            add("open_distance", labels, partial.distance)
        if rank < MAX_SERIES_WITH_CELLS:
            # A dict, since two cells that read the same must not make two samples with the same labels.
            cells = {_cell_label(cell.values): cell for cell in (record.top_cells or ())[:MAX_CELLS]}
            for text, cell in cells.items():
                add("cell_observed", {**labels, "cell": text}, cell.observed)
                add("cell_expected", {**labels, "cell": text}, cell.expected)
    return (family for family in families.values() if family.samples)


def _by_series(
    records: Iterable[EstimateRecord],
) -> tuple[dict[str, dict[str | None, EstimateRecord]], dict[tuple[str, str | None], EstimateRecord]]:
    main: dict[str, dict[str | None, EstimateRecord]] = {}
    newest_open = {}
    for record in sorted(records, key=lambda record: (record.final, record.window_end or "")):
        main.setdefault(record.monitor, {})[record.segment] = record
        if record.window_end and not record.final:
            newest_open[record.monitor, record.segment] = record
    return main, newest_open


def _alerting_then_largest(record: EstimateRecord) -> tuple[bool, int, str]:
    return not record.alerts, -record.count, record.segment or ""


def _alerting_then_by_name(record: EstimateRecord) -> tuple[bool, bool, str, str]:
    """An order that traffic does not change, so that the same series keep their cells."""
    return not record.alerts, record.segment is not None, record.monitor, record.segment or ""


def _cell_label(values: tuple[Label, ...]) -> str:
    return _label(" | ".join("(missing)" if value is None else value for value in values))


def _label(text: str) -> str:
    """Long values are cut, and end in a digest that keeps them apart."""
    if len(text) <= MAX_LABEL_LENGTH:
        return text
    return f"{text[: MAX_LABEL_LENGTH - 9]}~{hashlib.sha256(text.encode()).hexdigest()[:8]}"
