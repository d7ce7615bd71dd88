"""Counts a reference file as one monitor would count its stream, and makes the summary of it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from msgspec.structs import replace as replace_fields

from indep_agent.data.columns import Ints
from indep_agent.data.rows import Rows
from indep_agent.data.typed_values import without_types
from indep_agent.errors import InputError
from indep_agent.monitoring.drift.file_reference import learn_from_file
from indep_agent.monitoring.drift.signal import Window
from indep_agent.monitoring.drift.tuning import TUNING
from indep_agent.monitoring.panes import Panes, PaneStore, empty_sketch
from indep_agent.monitoring.partitioning import Workings, seat, split
from indep_agent.monitoring.quantiles import QuantileBinner
from indep_agent.monitoring.segments.roster import OTHER, Roster
from indep_agent.monitoring.signals import signals_of
from indep_agent.topology import Monitor
from indep_agent.topology.alerts import Reference
from indep_agent.topology.file_summary import FileSummary
from indep_agent.units import SECOND


def like_the_file(rows: Rows, file: FileSummary | None) -> Rows:
    """Some rows of a reference file or of its stream, as both must be counted to be comparable."""
    if file is None or file.has_types or rows.fields is None:
        return rows
    return replace(rows, fields=without_types(rows.fields))


def with_window(monitor: Monitor, window: int | None) -> Monitor:
    """A monitor that counts the same things in tumbling windows of this length, and has no reference file."""
    keys: dict[str, Any] = {name: getattr(monitor, name) for name in Monitor.model_fields}
    alerts = monitor.alerts.model_copy(update={"reference": Reference()})
    keys |= {"window": window, "slide": None, "zone": None, "alerts": alerts}
    # A copy would keep the cached figures of the old window.
    return Monitor.model_construct(**keys)


class FileCounts:
    """The sketches of one monitor over a file: for each segment, some stretches of time and all the rest.

    `stretches` has a row with the start and the end of each, in order and without overlap. The file's usual
    movement is learned from them. There may be none. `outline` is the summary without its models and edges.
    """

    def __init__(self, monitor: Monitor, stretches: Ints, outline: FileSummary, store: PaneStore) -> None:
        self._outline = outline
        # Each stretch is counted as a pane of one second, and pane 0 takes the other records.
        self._monitor, self._stretches, self._store = with_window(monitor, SECOND), stretches, store
        self._binner, self._roster = QuantileBinner(self._monitor), Roster(self._monitor)
        self._segments: dict[str | None, Panes] = {}

    def add(self, rows: Rows) -> None:
        """Count a batch of rows. They need no times."""
        panes = np.zeros(len(rows), np.int64)
        if rows.times is not None:
            # An odd number of bounds lies at or before a time that is inside a stretch.
            passed = self._stretches.ravel().searchsorted(rows.times, "right")
            panes = passed % 2 * (passed + 1) // 2
        if len(rows):
            self._count(self._binner.offer(replace(like_the_file(rows, self._outline), times=panes * SECOND)))

    def summary(self, span: tuple[int, int]) -> FileSummary:
        """The outline, with the models and the edges filled in. `span` is the file's time, or two zeros."""
        self._count(self._binner.freeze())
        outline = self._outline
        models: dict[str, bytes] = {}
        for name, panes in self._segments.items():
            whole = empty_sketch(self._monitor)
            for pane in panes.held:
                whole.merge(panes[pane])
            # The stream's pooled segments need not be those of the file.
            if name != OTHER and whole.count >= self._monitor.alerts.min_count:
                signal = signals_of(self._monitor, name, TUNING)[0]
                model = learn_from_file(signal, Window(*span, whole), self._windows(panes), outline, TUNING)
                models |= {name or "": model} if model else {}
        return replace_fields(outline, models=models, edges=self._binner.edges)

    def _count(self, batches: list[Rows]) -> None:
        for rows in batches:
            seating = None if rows.segment is None else seat(rows.segment, self._roster.admit)
            for share in split(rows, seating, self._monitor, Workings()):
                if share.segment not in self._segments:
                    self._segments[share.segment] = Panes(
                        self._monitor, self._store, f"{len(self._segments)}/"
                    )
                if not self._segments[share.segment].update(share.pane, share.portion):
                    raise InputError("Its weights add up to more than a monitor can count.")

    def _windows(self, panes: Panes) -> Iterator[Window]:
        """In no order of time, so that the first few already show how far the file's seasons lie apart."""
        for at in np.random.default_rng(0).permutation(len(self._stretches)).tolist():
            if at + 1 in panes and (sketch := panes[at + 1]).count >= self._monitor.alerts.min_count:
                start, end = self._stretches[at].tolist()
                yield Window(start, end, sketch)
