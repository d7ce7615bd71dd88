"""Every field of the records, alone and in pairs, as a signal."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from indep_agent.data.record_fields import FIXED_KEYS
from indep_agent.monitoring.drift.per_cell import CellNoise
from indep_agent.monitoring.drift.signal import BlindSpot, Comparison, Rule, Signal, Window
from indep_agent.monitoring.drift.stored import decode
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.phrases import in_segment, listed, plain
from indep_agent.monitoring.record import MAX_DETECTABLE
from indep_agent.monitoring.signals.fields.departure import FieldsDeparture
from indep_agent.monitoring.signals.fields.figures import field_figures, pair_figures, pooled_fields
from indep_agent.monitoring.signals.fields.pool import FieldsPool
from indep_agent.sketches.fields import stored
from indep_agent.sketches.fields.pair_table import PairTable
from indep_agent.sketches.fields.sketch import FieldsSketch
from indep_agent.topology import Monitor


class StoredFieldsPool(msgspec.Struct, omit_defaults=True):
    """The stored form of a `FieldsPool`."""

    start: int
    end: int
    table: stored.StoredTable
    labels: stored.StoredLabels
    left_out: dict[str, str]
    records: float
    windows: float
    finer: "StoredFieldsPool | None" = None


class FieldsSignal(Signal[FieldsPool]):
    """Watches each field's values, among all records and among those with each value of another field.

    That one measure covers a field that goes missing, appears, is renamed, or changes its type or scale; a
    value that comes or goes; and a tie that appears, changes or is lost. Each field has an alert of its own.
    """

    prefix = "fields."
    is_judged_early = True
    skips_borderline_windows = False

    def __init__(self, monitor: Monitor, segment: str | None, tuning: Tuning) -> None:
        self._monitor, self._segment, self._tuning = monitor, segment, tuning
        self.rules = {"field": Rule(monitor.alerts.min_effect("pattern"), tuning.gross_field, False, 2)}
        self.noise_cells = tuning.noise_groups

    def summarise(self, window: Window, like: FieldsPool | None) -> FieldsPool | None:
        if window.sketch.count <= 0:
            return None
        assert isinstance(window.sketch, FieldsSketch)
        table, left_out = window.once(_read)
        # A file names its counters. Any other numbers that lie beyond its own have changed.
        finds_counters = self._monitor.alerts.reference.file is None
        return FieldsPool.of(
            window.start, window.end, table, window.sketch.labels, left_out, like, finds_counters
        )

    def compare(self, window: FieldsPool, reference: FieldsPool, noise: CellNoise) -> FieldsDeparture:
        return FieldsDeparture(window, reference, noise, self._monitor, self._segment, self._tuning)

    def describe(self, subject: str) -> str:
        return f"the field {plain(subject)}{in_segment(self._monitor, self._segment)}"

    def to_stored(self, summary: FieldsPool) -> StoredFieldsPool:
        table, labels = stored.store_table(summary.table), stored.store_labels(summary.labels)
        left_out, finer = dict(summary.left_out), self.to_stored(summary.finer) if summary.finer else None
        return StoredFieldsPool(
            summary.start, summary.end, table, labels, left_out, summary.records, summary.windows, finer
        )

    def from_stored(self, raw: msgspec.Raw) -> FieldsPool:
        return _load(decode(raw, StoredFieldsPool))

    def figures(self, window: Window, comparison: Comparison[FieldsPool] | None) -> dict[str, Any]:
        if window.sketch.count <= 0:
            return {"fields": (), "pairs": ()}
        table, left_out = window.once(_read)
        left_out = {name: why for name, why in left_out.items() if why != FIXED_KEYS}
        fields, pairs = field_figures(table, comparison), pair_figures(table)
        sizes = [each.detectable for each in fields if each.detectable and each.detectable <= MAX_DETECTABLE]
        figures: dict[str, Any] = {
            "columns": table.names,
            "fields": fields,
            "pairs": pairs,
            "left_out": left_out or None,
            "exact": not pooled_fields(table).any(),
            "state_bytes": 2 * len(table.keys) * (len(table.keys) + 1),
            "detectable": max(sizes, default=None),
            "warnings": _left_out_warnings(left_out),
        }
        for pair in pairs[:1]:
            figures |= dict.fromkeys(("distance", "lower", "upper"), pair.distance)
            figures |= {"noise_floor": pair.noise_floor, "excess": pair.excess}
        return figures

    def blind_spots(self, window: Window, comparison: Comparison[FieldsPool]) -> Sequence[BlindSpot]:
        fields = field_figures(window.once(_read)[0], comparison)
        if not (names := [plain(each.name) for each in fields if (each.detectable or 0) > MAX_DETECTABLE]):
            return ()
        return [
            BlindSpot(
                f"`detectable` leaves out {listed(names)}, where only a change in most of the records "
                "is sure to fire. The values vary much from one window to the next, or the windows are "
                "small."
            )
        ]


def _load(read: StoredFieldsPool) -> FieldsPool:
    table, labels = stored.load_table(read.table), stored.load_labels(read.labels)
    finer = _load(read.finer) if read.finer else None
    return FieldsPool(read.start, read.end, table, labels, read.left_out, read.records, read.windows, finer)


def _read(window: Window) -> tuple[PairTable, dict[str, str]]:
    """The window's table with its missing values, less the values whose records were all deleted."""
    assert isinstance(window.sketch, FieldsSketch)
    table, left_out = window.sketch.table_and_left_out()
    return table.only(table.counts.diagonal() > 0).with_missing(), left_out


def _left_out_warnings(left_out: Mapping[str, str]) -> list[str]:
    reasons = dict.fromkeys(left_out.values())
    return [
        f"Left out {listed([plain(n) for n in left_out if left_out[n] == reason])}: {reason}."
        for reason in reasons
    ]
