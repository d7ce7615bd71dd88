"""One monitor: a set of columns, or the whole record, and how it is watched."""

import re
from functools import cached_property
from typing import Any, Literal, Self, get_args

from pydantic import Field, PrivateAttr, field_validator, model_validator

from indep_agent.data.record_fields import MAX_FIELDS
from indep_agent.data.time_grid import TimeGrid, time_grid
from indep_agent.errors import InputError, suggest
from indep_agent.schema import Duration, Labels, Section, Size
from indep_agent.topology.alerts import Alerts
from indep_agent.topology.column import ColumnSpec, FieldName, Where
from indep_agent.topology.source import check_time_zone
from indep_agent.topology.topics import TopicName
from indep_agent.units import DAY, HOUR, SECOND, format_duration

EstimatorName = Literal["sketch", "exact", "tournament", "product", "l2"]

MAX_SEGMENTS = 10_000
MAX_SPREAD = 64
MAX_PANES_PER_WINDOW = 1_000
MAX_PANES = 100_000
MAX_WINDOW = 3660 * DAY
_SHORTEST_IN_STEPS = 60 * SECOND


def check_window(length: int | None) -> int | None:
    """The length of a window or a slide as it is, or an InputError if it cannot be one."""
    if length is not None and (length % SECOND or not 0 < length <= MAX_WINDOW):
        raise InputError(f"must be a whole number of seconds, from 1s to {format_duration(MAX_WINDOW)}.")
    return length


class Monitor(Section):
    """The settings of one monitor: what it watches, and its windows, filter, estimator and alerts.

    It has either `columns`, whose joint distribution it measures, or `fields`, each of which it watches
    alone and in pairs.
    """

    columns: tuple[ColumnSpec, ...] = ()
    # The fields that are listed. It is empty for `fields: all`, and None for a monitor with `columns`.
    fields: tuple[ColumnSpec, ...] | None = None
    excepted: tuple[FieldName, ...] = Field((), alias="except")
    unique: FieldName | None = None
    given: ColumnSpec | None = None
    unit: FieldName | None = None
    each: FieldName | None = None
    topics: tuple[TopicName, ...] | None = None
    window: Duration | None = None
    slide: Duration | None = None
    grace: Duration | None = None
    zone: str | None = None
    by: ColumnSpec | None = None
    max_segments: int = Field(100, ge=1, le=MAX_SEGMENTS)
    spread: int = Field(1, ge=1, le=MAX_SPREAD)
    where: Where | None = None
    missing: Literal["count", "drop"] = "count"
    estimator: EstimatorName = "sketch"
    memory: Size | None = None
    epsilon: float | None = Field(None, gt=0, lt=1)
    delta: float | None = Field(None, gt=0, lt=1)
    seed: int = Field(0, ge=0, lt=2**63)
    alerts: Alerts = Field(default_factory=Alerts)
    labels: Labels = ()
    # Set by the topology, from its `time`.
    _time_zone: str | None = PrivateAttr(None)

    @property
    def clock_zone(self) -> str:
        """The zone whose clock the stream's daily and weekly rhythms follow."""
        return self.zone or self._time_zone or "UTC"

    @property
    def pane_length(self) -> int | None:
        """Milliseconds of event time in one sketch; None for the whole stream."""
        return self.slide or self.window

    @cached_property
    def grid(self) -> TimeGrid | None:
        """Where its panes begin and end; None for the whole stream."""
        return time_grid(self.slide or self.window, self.window, self.zone) if self.window else None

    @cached_property
    def span(self) -> int:
        """How many panes a window holds."""
        return self.window // self.slide if self.window and self.slide else 1

    @cached_property
    def steps(self) -> int:
        """Into how many steps a window is cut, so that a gross change can fire before it closes."""
        if (
            not self.watches_fields
            or self.window is None
            or self.span > 1
            or self.window < _SHORTEST_IN_STEPS
        ):
            return 1
        return 24 if self.window >= DAY else 6

    @property
    def step_length(self) -> int | None:
        """Milliseconds in a step. The last takes what is left. None if windows are not cut into steps."""
        return (self.window or 0) // self.steps // SECOND * SECOND if self.steps > 1 else None

    @cached_property
    def grace_period(self) -> int:
        """How long after its end a window stays open, in event time."""
        if self.grace is not None:
            return self.grace
        return min(max((self.pane_length or 0) // (10 * SECOND), 2) * SECOND, HOUR)

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        """What its columns are called in records."""
        return tuple(column.name for column in self.columns)

    @property
    def watches_fields(self) -> bool:
        """Whether it has `fields`, and not `columns`."""
        return self.fields is not None

    @property
    def watches_all_fields(self) -> bool:
        """Whether it has `fields: all`."""
        return self.fields == ()

    @property
    def watches_volume(self) -> bool:
        """Whether it learns how many records are usual, and alerts on a change."""
        return self.watches_fields and self.window is not None and bool(self.alerts.volume)

    @property
    def watches_counting(self) -> bool:
        """Whether it alerts when records keep coming and it counts next to none of them."""
        alerts = self.alerts
        can_alert = self.estimator in ("sketch", "exact") and (
            self.watches_fields or alerts.pattern or alerts.strength or alerts.threshold
        )
        return bool(self.window and alerts.volume and can_alert)

    @property
    def watches_silence(self) -> bool:
        """Whether it alerts when its topics fall silent: by `stale`, or by their usual volume."""
        return self.alerts.stale is not None or self.watches_volume

    @property
    def is_by_topic(self) -> bool:
        """Whether each of its segments is a topic."""
        return self.by is not None and self.by.field == "$topic"

    @cached_property
    def counted_columns(self) -> tuple[ColumnSpec, ...]:
        """The columns of the table that it counts: its own, then `given` and then `unit` if it has them."""
        unit = ColumnSpec(field=self.unit) if self.unit else None
        return (*self.columns, *filter(None, (self.given, unit)))

    @property
    def column_specs(self) -> tuple[ColumnSpec, ...]:
        """The columns that it counts, and the one that it is segmented by."""
        return (*self.counted_columns, self.by) if self.by else self.counted_columns

    @cached_property
    def field_names(self) -> frozenset[str]:
        """Every field that it names to read: in `column_specs`, `fields`, `unique` and `where`."""
        return frozenset(spec.field for spec in (*self.column_specs, *(self.fields or ()))).union(
            [self.unique] if self.unique else [],
            (name for name, _ in (self.where.conditions if self.where else ())),
        )

    @cached_property
    def filter(self) -> Where | None:
        """`where` as it is applied: a field that the monitor reads `as: text` is compared as text."""
        texts = [spec.field for spec in (*self.column_specs, *(self.fields or ())) if spec.read_as == "text"]
        return self.where and self.where.reading_as_text(texts)

    @field_validator("estimator", mode="before")
    @classmethod
    def _known_estimator(cls, name: Any) -> Any:
        if name not in get_args(EstimatorName):
            raise InputError(f"unknown estimator {name!r}. {suggest(str(name), get_args(EstimatorName))}")
        return name

    @field_validator("zone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        return zone if zone is None else check_time_zone(zone)

    @field_validator("each")
    @classmethod
    def _in_the_value(cls, name: str | None) -> str | None:
        if name is not None and re.match(r"\$(key|headers|envelope|topic|partition)\b", name):
            raise InputError("name a list in the record's value.")
        return name

    @field_validator("columns")
    @classmethod
    def _two_to_eight_distinct(cls, columns: tuple[ColumnSpec, ...]) -> tuple[ColumnSpec, ...]:
        if not 2 <= len(columns) <= 8:
            raise InputError(f"a monitor takes 2 to 8 columns, not {len(columns)}.")
        for position, column in enumerate(columns):
            if column in columns[:position]:
                raise InputError(f"{column.name!r} is listed twice.")
        return columns

    @field_validator("fields", mode="before")
    @classmethod
    def _all_or_a_list(cls, written: Any) -> Any:
        if written == "all":
            return ()
        if not isinstance(written, list | tuple) or not 0 < len(written) <= MAX_FIELDS:
            raise InputError(f"write 'all', or a list of 1 to {MAX_FIELDS} columns, such as [a, b].")
        return written

    @field_validator("fields")
    @classmethod
    def _each_field_once(cls, fields: tuple[ColumnSpec, ...]) -> tuple[ColumnSpec, ...]:
        names = [spec.name for spec in fields]
        for position, spec in enumerate(fields):
            if spec.name in names[:position]:
                raise InputError(f"{spec.name!r} is listed twice.")
            if spec.learns_bins:
                raise InputError(
                    f"{spec.name!r} needs no quantile bins here: its name alone has its bins learned."
                )
        return tuple(sorted(fields, key=lambda spec: spec.name))

    @field_validator("excepted")
    @classmethod
    def _in_no_order(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(sorted(set(names)))

    @field_validator("window", "slide")
    @classmethod
    def _whole_seconds(cls, length: int | None) -> int | None:
        return check_window(length)

    @model_validator(mode="after")
    def _columns_or_fields(self) -> Self:
        if self.columns and self.watches_fields:
            raise InputError("give 'columns' or 'fields', not both.")
        if not self.columns and not self.watches_fields:
            raise InputError("say what to watch: 'fields: all', or 'columns', such as [a, b].")
        if self.excepted and not self.watches_all_fields:
            raise InputError("'except' needs 'fields: all'.")
        if not self.watches_fields:
            if self.unique is not None:
                raise InputError("'unique' needs 'fields', in place of 'columns'.")
            return self
        if self.missing == "drop":
            raise InputError(
                "'missing: drop' needs 'columns'. With 'fields', missing values are watched too."
            )
        for key in ("estimator", "epsilon", "delta"):
            if getattr(self, key) != Monitor.model_fields[key].default:
                raise InputError(f"'{key}' needs 'columns'. A monitor with 'fields' has one way to count.")
        return self

    @model_validator(mode="after")
    def _given_and_unit(self) -> Self:
        keys = " and ".join(f"'{key}'" for key in ("given", "unit") if getattr(self, key))
        if not keys:
            return self
        if self.watches_fields:
            raise InputError(
                f"a monitor with 'fields' cannot have {keys}. It learns how much its windows vary, and 'by' "
                "judges each value of a column alone. For one tie, add a monitor with 'columns'."
            )
        if self.estimator not in ("sketch", "exact"):
            raise InputError(
                f"the {self.estimator} estimator keeps no cells, so it cannot have {keys}. "
                "Use 'estimator: sketch' or 'estimator: exact'."
            )
        if (extra := len(self.counted_columns) - len(self.columns)) + len(self.columns) > 8:
            raise InputError(
                f"with {keys} a monitor takes up to {8 - extra} columns, not {len(self.columns)}."
            )
        if self.given in self.columns:
            raise InputError(f"{self.given.name!r} cannot be both 'given' and one of the columns.")
        if self.unit and self.counted_columns[-1] in (*self.columns, self.by):
            raise InputError(f"{self.unit!r} cannot be both the 'unit' and one of the columns, or 'by'.")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.window is None:
            for key in ("slide", "grace", "zone"):
                if getattr(self, key) is not None:
                    raise InputError(f"'{key}' needs a 'window'.")
        elif self.slide is not None:
            window, slide = format_duration(self.window), format_duration(self.slide)
            if self.window % self.slide:
                raise InputError(f"the window ({window}) must be a whole multiple of the slide ({slide}).")
            if self.span > MAX_PANES_PER_WINDOW:
                raise InputError(
                    f"a window of {window} holds {self.span:,} slides of {slide}; "
                    f"the limit is {MAX_PANES_PER_WINDOW:,}. Use a longer slide."
                )
        if self.by is not None and (panes := (self.max_segments + 1) * (self.span + 2)) > MAX_PANES:
            raise InputError(
                f"{self.max_segments:,} segments of {self.span:,} slides can need {panes:,} panes; "
                f"the limit is {MAX_PANES:,}. Lower 'max_segments', or use a longer slide."
            )
        if self.by is None and self.spread > 1:
            raise InputError("'spread' divides a monitor's segments among shards, so it needs a 'by'.")
        if self.by is not None and self.by.learns_bins:
            raise InputError("'by' cannot use quantile bins. Give it edges, a width or a log scale.")
        self.alerts.check(
            window=self.window, slide=self.slide, estimator=self.estimator, fields=self.watches_fields
        )
        return self
