"""Quantile bins: learned from a column's first values, then frozen."""

import msgspec
import numpy as np

from indep_agent.data.bins import bin_by_edges
from indep_agent.data.columns import Column, Floats, Mask
from indep_agent.data.rows import Rows
from indep_agent.monitoring import codec
from indep_agent.topology import Monitor


class _StoredRows(msgspec.Struct):
    """Held rows as plain lists, with columns keyed by their place."""

    labels: dict[int, list[str | None]]
    numbers: dict[int, list[float]]
    segment: list[str | None] | None
    times: list[int] | None
    weights: list[int] | None


class _Stored(msgspec.Struct):
    """The stored form of a binner."""

    edges: dict[int, list[float]]
    held: list[_StoredRows]


class QuantileBinner:
    """Bins a monitor's quantile columns, and holds rows back until their edges are learned."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._bins = {
            position: (column.bins.quantiles, column.bins.warmup)
            for position, column in enumerate(monitor.counted_columns)
            if column.bins and column.bins.quantiles
        }
        self._edges: dict[int, list[float]] = {}
        self._held: list[Rows] = []

    @property
    def holding(self) -> bool:
        """Whether any rows wait for edges."""
        return bool(self._held)

    @property
    def edges(self) -> dict[int, list[float]]:
        """The edges that have been learned, by the column's place."""
        return dict(self._edges)

    @property
    def earliest_held(self) -> int | None:
        """The earliest event time of the rows that wait."""
        return min((int(rows.times.min()) for rows in self._held if rows.times is not None), default=None)

    def offer(self, rows: Rows) -> list[Rows]:
        """The rows that can be counted now, this batch's or earlier ones, with every column binned."""
        if not self._bins:
            return [rows]
        # The bins of a reference file are the only ones in which a window can be compared with it.
        if (file := self._monitor.alerts.reference.summary) and file.edges != self._edges:
            self._edges, self._held = dict(file.edges), [*self._held, rows]
            return self._release(0)
        if not self._unlearned():
            return [self._binned(rows, self._edges)]
        self._held.append(rows)
        learned_before = len(self._edges)
        for position in self._unlearned():
            if len(self._sample(position)) >= self._bins[position][1]:
                self._edges[position] = self._learn(position)
        return self._release(0 if len(self._edges) > learned_before else len(self._held) - 1)

    def preview(self) -> list[Rows]:
        """The held rows, binned by the values seen so far."""
        edges = self._edges | {position: self._learn(position) for position in self._unlearned()}
        return [self._binned(rows, edges) for rows in self._held]

    def freeze(self) -> list[Rows]:
        """End the warm-up early, as at the end of a file."""
        self._edges |= {position: self._learn(position) for position in self._unlearned()}
        return self._release(0)

    def progress(self) -> tuple[str, ...]:
        """A warning for each column that is still warming up."""
        return tuple(
            f"The bins of {self._monitor.counted_columns[position].name!r} are provisional: "
            f"{len(self._sample(position)):,} of {self._bins[position][1]:,} warm-up values have arrived."
            for position in self._unlearned()
        )

    def to_bytes(self) -> bytes | None:
        """The edges and held rows; None if the monitor has no quantile bins."""
        if not self._bins:
            return None
        return codec.pack(_Stored(self._edges, [_flatten(rows) for rows in self._held]))

    def restore(self, data: bytes) -> None:
        """Take up what `to_bytes` gave."""
        state = codec.unpack(data, _Stored, "quantile bins")
        self._edges = state.edges
        self._held = [_rebuild(rows) for rows in state.held]

    def _unlearned(self) -> list[int]:
        return [position for position in self._bins if position not in self._edges]

    def _sample(self, position: int) -> Floats:
        numbers = np.concatenate([np.empty(0), *(_numbers(rows, position) for rows in self._held)])
        return numbers[~np.isnan(numbers)][: self._bins[position][1]]

    def _learn(self, position: int) -> list[float]:
        sample = self._sample(position)
        sample = sample[np.isfinite(sample)]
        if not len(sample):
            return [0.0]
        count = self._bins[position][0]
        cuts = np.unique(np.quantile(sample, np.arange(1, count) / count, method="inverted_cdf"))
        lowest, above = sample.min(), sample[sample > sample.min()]
        # A bin holds its lower edge, so a cut at a tied lowest value (most amounts 0) would split nothing.
        if cuts[0] == lowest and len(above):
            cuts = np.unique([above.min(), *cuts[1:]])
        return [float(cut) for cut in cuts]

    def _release(self, first: int) -> list[Rows]:
        candidates, self._held = self._held[first:], self._held[:first]
        released = []
        for rows in candidates:
            waits: Mask = np.zeros(len(rows), bool)
            for position in self._unlearned():
                waits |= ~np.isnan(_numbers(rows, position))
            if waits.any():
                self._held.append(_rebuild(_flatten(rows[waits])))  # lets go of the batch's dictionaries
            if not waits.all():
                released.append(self._binned(rows[~waits], self._edges))
        return released

    def _binned(self, rows: Rows, edges: dict[int, list[float]]) -> Rows:
        # A column without edges is all missing here, so any edge serves.
        columns = tuple(
            column if isinstance(column, Column) else bin_by_edges(column, edges.get(position, [0.0]))
            for position, column in enumerate(rows.columns)
        )
        return Rows(columns, rows.segment, rows.times, rows.weights)


def _numbers(rows: Rows, position: int) -> Floats:
    column = rows.columns[position]
    assert not isinstance(column, Column)
    return column


def _flatten(rows: Rows) -> _StoredRows:
    columns = list(enumerate(rows.columns))
    return _StoredRows(
        {position: column.to_list() for position, column in columns if isinstance(column, Column)},
        {position: column.tolist() for position, column in columns if not isinstance(column, Column)},
        None if rows.segment is None else rows.segment.to_list(),
        None if rows.times is None else rows.times.tolist(),
        None if rows.weights is None else rows.weights.tolist(),
    )


def _rebuild(rows: _StoredRows) -> Rows:
    return Rows(
        tuple(
            Column.of_labels(rows.labels[at]) if at in rows.labels else np.array(rows.numbers[at], np.float64)
            for at in range(len(rows.labels) + len(rows.numbers))
        ),
        None if rows.segment is None else Column.of_labels(rows.segment),
        None if rows.times is None else np.array(rows.times, np.int64),
        None if rows.weights is None else np.array(rows.weights, np.int64),
    )
