"""Data frames as the rows of a `fields` monitor, and two ways to run one over them."""

import numpy as np
import pandas as pd
import pyarrow as pa

from indep_agent.data.columns import Column
from indep_agent.data.record_fields import FieldValues, RecordFields, ValueType, select_fields
from indep_agent.data.rows import Rows
from indep_agent.incidents.gathering import incidents_of
from indep_agent.monitoring.record import AlertEvent, EstimateRecord
from indep_agent.monitoring.state import MonitorState
from indep_agent.schema import validate
from indep_agent.topology import Plan


def _labels(series):
    return Column.of_labels(pa.array(series.astype("string"), pa.string()))


def field_values(series):
    is_present = series.notna().to_numpy()
    if pd.api.types.is_numeric_dtype(series):
        return FieldValues(
            (is_present * ValueType.NUMBER).astype(np.uint8), series.to_numpy(float, na_value=np.nan)
        )
    return FieldValues((is_present * ValueType.TEXT).astype(np.uint8), None, _labels(series))


def rows_of_frame(frame, monitor):
    """The time is in `t`, and any weight in `w`."""
    by = monitor.by and monitor.by.field
    names, left_out = select_fields(name for name in frame.columns if name not in ("t", "w", by))
    return Rows(
        (_labels(frame[monitor.unique]),) if monitor.unique else (),
        _labels(frame[by]) if by else None,
        frame.t.astype("datetime64[ms]").astype("int64").to_numpy() if "t" in frame else None,
        frame.w.to_numpy() if "w" in frame else None,
        RecordFields(len(frame), {name: field_values(frame[name]) for name in names}, left_out),
    )


class Run:
    """What one `fields: all` monitor published."""

    def __init__(self, **settings):
        self.plan = validate(Plan, {"time": "t", "monitors": {"m": {"fields": "all", **settings}}}, "test")
        self.monitor = self.plan.monitors["m"]
        self.state, self.outputs, self.parts = MonitorState("m", self.monitor), [], {}

    @property
    def records(self):
        return [each for each in self.outputs if isinstance(each, EstimateRecord)]

    @property
    def events(self):
        return [each for each in self.outputs if isinstance(each, AlertEvent)]

    @property
    def incidents(self):
        """The first record of each."""
        return [each for each in incidents_of(self.plan, self.outputs) if each.revision == 0]

    def scan(self, *frames):
        """As `scan` does: everything is counted, and then every window is closed."""
        for frame in frames:
            self.state.fold(rows_of_frame(frame, self.monitor))
        return self.finish()

    def stream(self, *frames, restarts=False):
        """As a worker does: time follows the rows, which are in order."""
        for frame in frames:
            if len(frame):
                self.state.fold(rows := rows_of_frame(frame, self.monitor))
                self.state.advance(int(rows.times.max()))
            if restarts:
                self.state = MonitorState.restore("m", self.monitor, self.checkpoint())
            self.outputs += self.state.outbox
            self.state.clear_outbox(len(self.state.outbox))
        return self

    def resume(self, parts, outputs):
        self.parts, self.outputs = parts, outputs
        self.state = MonitorState.restore("m", self.monitor, parts)
        return self

    def checkpoint(self):
        self.parts = {name: part for name, part in (self.parts | self.state.changes()).items() if part}
        return self.parts

    def finish(self):
        self.outputs += self.state.finish()
        return self


def pieces(frame, size):
    return [frame.iloc[start : start + size] for start in range(0, len(frame), size)]
