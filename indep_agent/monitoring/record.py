"""The records that the product publishes. Programs rely on every name here: add fields, never rename."""

from typing import Literal

import msgspec

AlertKind = Literal["pattern", "strength", "threshold", "field", "volume", "repeats", "stale"]
# Those of a `fields` monitor, in the order in which they best explain a fault.
WHOLE_RECORD_KINDS = ("repeats", "field", "stale", "volume")
Label = str | None
# Why an alert or an incident ended.
Outcome = Literal["recovered", "accepted", "expired", "removed"]

# A monitor that would miss a change in this share of its records is as good as blind.
MAX_DETECTABLE = 0.5


class Cell(msgspec.Struct, kw_only=True, frozen=True):
    """One combination of values. `expected` is its count if the columns were independent."""

    values: tuple[Label, ...]
    observed: float
    expected: float


class ValueTest(msgspec.Struct, frozen=True, omit_defaults=True):
    """What one field of a record holds. The value must meet every part that is set."""

    field: str
    # One of missing, number, text, boolean, list and object. The label of a monitor's column counts as text.
    type: str | None = None
    label: str | None = None
    other_than: tuple[str, ...] = ()
    # Of a number, or of the length of a list.
    at_least: float | None = None
    below: float | None = None


class Symptom(msgspec.Struct, frozen=True):
    """A kind of record that a change has made commoner: those that pass all of `tests`."""

    tests: tuple[ValueTest, ...]
    # At least about this share of such records is due to the change. The rest would have come anyway.
    precision: float


class Heatmap(msgspec.Struct, kw_only=True, frozen=True):
    """The commonest values of the first column, against the commonest combinations of the others."""

    rows: tuple[Label, ...]
    columns: tuple[tuple[Label, ...], ...]
    observed: list[list[float]]
    expected: list[list[float]]
    reference_observed: list[list[float]] | None = None
    reference_expected: list[list[float]] | None = None


class ColumnChange(msgspec.Struct, kw_only=True, frozen=True):
    """How far one column's own distribution is from the reference's."""

    distance: float
    # The 90th percentile of `distance` over recent calm windows. None without a learned baseline.
    usual: float | None
    # The value whose share moved most, with that share now and in the reference.
    value: Label
    share: float
    usual_share: float


class Stratum(msgspec.Struct, kw_only=True, frozen=True):
    """The records with one value of `given`, and the tie among them."""

    value: Label
    count: int
    distance: float
    noise_floor: float


class Rate(msgspec.Struct, kw_only=True, frozen=True):
    """How often a column has one value in a group of a stratum's records, and in the rest of that stratum."""

    stratum: Label
    column: str
    value: Label
    # The group: its value in each of the other columns, and its number of records.
    among: dict[str, Label]
    count: int
    rate: float
    other_rate: float


class FieldFigures(msgspec.Struct, kw_only=True, frozen=True):
    """One field in one window of a `fields` monitor."""

    name: str
    # That of most of its values: number, text, boolean, list or object. None if it has none.
    type: str | None
    # The share of the records that lack it, now and in the reference.
    missing: float
    usual_missing: float | None = None
    # How many different values it has. None if they were too many, and so were pooled.
    values: int | None
    pooled: bool
    # Its evidence over its limit, so that it is in breach above 1.
    score: float | None = None
    detectable: float | None = None


class PairFigures(msgspec.Struct, frozen=True):
    """The tie of two fields in one window of a `fields` monitor."""

    columns: tuple[str, str]
    distance: float
    noise_floor: float
    excess: float
    # Whether the values of either were pooled. The figures are then those of the pools.
    pooled: bool


class EstimateRecord(msgspec.Struct, kw_only=True, frozen=True):
    """The figures of one window of one segment. docs/records.md explains each field."""

    schema: int = 1
    topology: str = ""
    monitor: str
    columns: tuple[str, ...]
    segment: str | None
    window_start: str | None
    window_end: str | None
    final: bool
    count: int
    estimator: str
    metric: str
    distance: float | None
    lower: float | None
    upper: float | None
    exact: bool
    state_bytes: int
    noise_floor: float | None = None
    excess: float | None = None
    p_value: float | None = None
    mutual_information: float | None = None
    cramers_v: float | None = None
    shift: float | None = None
    shift_floor: float | None = None
    reference_start: str | None = None
    reference_end: str | None = None
    alerts: tuple[AlertKind, ...] = ()
    top_cells: tuple[Cell, ...] | None = None
    heatmap: Heatmap | None = None
    warnings: tuple[str, ...] = ()
    # When a worker began this monitor, if the topology was already running by then.
    since: str | None = None
    # Whether the window is of the history that such a monitor reads first.
    backfill: bool = False
    # Whether the baseline is still being learned, so that only a gross change fires. None without one.
    learning: bool | None = None
    # About the shift from which `pattern` fires in this window.
    shift_limit: float | None = None
    # About the smallest share of the records that a change must move to be seen. None if none could be.
    detectable: float | None = None
    # How often two records that agree in one column agree in the others, beyond chance.
    agreement: float | None = None
    # One for each column, once there is a reference.
    column_changes: tuple[ColumnChange, ...] | None = None
    # The share of the monitor's records in this window that are known to have been late or rejected.
    lost_share: float | None = None
    # In an open window, the partition whose clock keeps windows from closing, as `topic[number]`.
    held_back_by: str | None = None
    # True in the record without figures that stands in for a monitor that has been stopped.
    set_aside: bool = False
    # In that record, which part of a spread monitor it is.
    set_aside_part: int | None = None
    # The monitor's `given`, the strata that add most to the excess, and the rates that differ most surely.
    given: str | None = None
    strata: tuple[Stratum, ...] | None = None
    rates: tuple[Rate, ...] | None = None
    # The monitor's `unit`, and how many independent records would be as informative as the window's.
    unit: str | None = None
    effective_count: int | None = None
    # The rest are None for a monitor with `columns`.
    fields: tuple[FieldFigures, ...] | None = None
    # The most closely tied pairs, closest first. The record's own `distance` is that of the first.
    pairs: tuple[PairFigures, ...] | None = None
    # Why each of these fields, or everything beneath it, is not watched.
    left_out: dict[str, str] | None = None
    # The fields that have an alert firing.
    firing_fields: tuple[str, ...] | None = None
    # The count that the whole window should reach, and about the smallest fall from it that would fire.
    expected_count: int | None = None
    detectable_volume: float | None = None
    # About the share of the records that repeat a value of the `unique` field.
    repeats: float | None = None


class AlertEvent(msgspec.Struct, kw_only=True, frozen=True):
    """An alert that has begun to fire, or has resolved."""

    schema: int = 1
    topology: str = ""
    # The same for an incident's firing and resolved events, and on every replay.
    id: str
    status: Literal["firing", "resolved"]
    kind: AlertKind
    monitor: str
    columns: tuple[str, ...]
    segment: str | None
    window_start: str | None
    window_end: str | None
    message: str
    # Here `expected` is the count under the reference's association.
    cells: tuple[Cell, ...] = ()
    # The column in which two values look swapped, if the message says so.
    swapped_in: str | None = None
    # Of a `fields` monitor: the first column's values that moved most, and about how many records changed.
    values: tuple[Label, ...] = ()
    affected: int | None = None
    # Among the `field` alerts that start together, 0 is the likeliest cause.
    rank: int = 0
    # Of a `field` alert: about what share of the records changed.
    share: float | None = None
    # Once resolved, why. None in the events of releases that did not say.
    outcome: Outcome | None = None
    # How to recognise the records that the change has touched, the surest way first.
    symptoms: tuple[Symptom, ...] = ()
    # Whether it comes of the history that an added or edited monitor reads first. It then pages nobody.
    backfill: bool = False
    # Those of its monitor.
    labels: dict[str, str] = {}


Output = EstimateRecord | AlertEvent
