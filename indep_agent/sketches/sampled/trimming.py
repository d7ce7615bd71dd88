"""Bringing a summary within its budget: light labels go first, then the keys with the least claim."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from indep_agent.data.columns import Floats, Ints, Mask
from indep_agent.sketches.sampled import packing
from indep_agent.sketches.sampled.summary import Summary

# Labels keep this share of the budget even at the cost of exactness, and take whatever else is left.
_LABEL_SHARE = 1 / 32
# The search for the largest quota that fits aims here, and is content between here and a full budget.
_AIM, _FULL_ENOUGH = 0.985, 0.96
_SEARCH_STEPS = 8


def trim(summary: Summary, budget: int) -> Summary:
    """The summary itself if it packs into `budget` bytes, or else as much of it as does."""
    size = packing.size_without_labels(summary)
    label_bytes = sum(int(costs.sum()) for costs in _label_costs(summary))
    if size + label_bytes <= budget:
        return summary
    room = budget - min(label_bytes, int(budget * _LABEL_SHARE))
    if size > room:
        summary, size = _sample(summary, size, room)
    return _keep_heavy_labels(summary, budget - size)


class _Claims:
    """The threshold at which each key would go: the most that it may have counted, over its draw."""

    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self._cell_mass = (np.abs(summary.counts) + summary.debts).astype(np.float64)
        self._value_masses = [
            (np.abs(values.counts) + values.debts).astype(np.float64) for values in summary.values
        ]
        self._by_route = [_ranked(self._cell_mass, draws) for draws in summary.route_draws]
        self._by_column = list(map(_ranked, self._value_masses, summary.value_draws))

    def thresholds(self, quota: float) -> tuple[list[float], list[float]]:
        """For the columns and for the routes, when each may hold `quota` entries."""
        summary = self._summary
        columns = [
            _cut(ranked, quota, values.threshold)
            for ranked, values in zip(self._by_column, summary.values, strict=True)
        ]
        # A column's hyperplanes matter only once it overflows, so they get room as it nears that.
        nearness = [1.0 if cut else size / quota for cut, size in zip(columns, summary.sizes, strict=True)]
        quotas = [*(quota * share for share in nearness), quota]
        return columns, list(map(_cut, self._by_route, quotas, summary.thresholds))

    def survivors(self, columns: list[float], routes: list[float]) -> tuple[Ints, list[Mask]]:
        """The cells, and the values of each column, that these thresholds keep."""
        summary = self._summary
        cells = np.flatnonzero(self._cell_mass > summary.cell_bounds(routes))
        values = []
        for j, threshold in enumerate(columns):
            kept = self._value_masses[j] > summary.value_draws[j] * threshold
            if not kept.all():
                kept[summary.cells[j].take(cells)] = True
            values.append(kept)
        return cells, values


def _ranked(masses: Floats, draws: Floats) -> NDArray[np.float32]:
    claims = (masses / draws).astype(np.float32)
    claims.sort()
    return claims


def _cut(ranked: NDArray[np.float32], quota: float, threshold: float) -> float:
    """The threshold that leaves `quota` keys at most. It never falls."""
    if quota >= len(ranked):
        return threshold
    # The margin outweighs the rounding of claims to single precision.
    return max(threshold, float(ranked[-1 - int(quota)]) * (1 + 1e-6))


def _sample(summary: Summary, size: int, room: int) -> tuple[Summary, int]:
    """Raise the thresholds until it fits. Trials are priced by their entries; only the best is built."""
    claims = _Claims(summary)
    # A hash, a count, a debt, and a little for the label bitmap and for counts that need more than a byte.
    value_bytes = packing.HASH_BYTES + 2.2
    # A cell that is exact so far will need a byte for its debt.
    cell_bytes = (
        max((size - value_bytes * sum(summary.sizes)) / max(len(summary.counts), 1), 2) + summary.exact
    )
    target = float(room)
    quota = min(room / (cell_bytes + value_bytes), len(summary.counts)) + 1.0
    while True:
        fits, overflows = (0.0, 0.0), None
        for step in range(_SEARCH_STEPS):
            columns, routes = claims.thresholds(quota)
            cells, values = claims.survivors(columns, routes)
            price = cell_bytes * len(cells) + value_bytes * sum(map(np.count_nonzero, values))
            if _FULL_ENOUGH * target <= price <= target or step == _SEARCH_STEPS - 1:
                break
            if price < target:
                fits = quota, price
            else:
                overflows = quota, price
            # Interpolate between the nearest trials on either side, or from the origin until one overflows.
            far = overflows or (0.0, 0.0)
            slope = (far[1] - fits[1]) / (far[0] - fits[0])
            quota = fits[0] + (_AIM * target - fits[1]) / slope if slope else 2 * quota
        sampled = summary.select(cells, values)
        size = packing.size_without_labels(sampled)
        if size <= room:
            raised = tuple(
                replace(kept, threshold=cut) for kept, cut in zip(sampled.values, columns, strict=True)
            )
            return replace(sampled, values=raised, thresholds=tuple(routes)), size
        target = min(target, price) * _AIM * room / size
        quota *= _AIM * room / size


def _label_costs(summary: Summary) -> list[Ints]:
    """For each column, the bytes that each value's label takes: 0 if it has none."""
    return [packing.label_costs(packing.label_lengths(values.labels)) for values in summary.values]


def _keep_heavy_labels(summary: Summary, room: int) -> Summary:
    """Columns take turns to keep the label of their next heaviest value, while there is room."""
    costs = _label_costs(summary)
    if sum(int(column.sum()) for column in costs) <= room:
        return summary
    queues = []
    for values, cost in zip(summary.values, costs, strict=True):
        # One huge label must not shut out all those behind it.
        candidates = np.flatnonzero((cost > 0) & (cost <= room // len(costs)))
        weights = np.abs(values.counts.take(candidates))
        queues.append(candidates.take(_heaviest_first(weights)))
    cost_of_turn = np.zeros(max(map(len, queues)), np.int64)
    for queue, cost in zip(queues, costs, strict=True):
        cost_of_turn[: len(queue)] += cost.take(queue)
    turns = int(np.searchsorted(np.cumsum(cost_of_turn), room, side="right"))
    columns = []
    for values, queue in zip(summary.values, queues, strict=True):
        dropped = np.ones(len(values), bool)
        dropped[queue[:turns]] = False
        columns.append(
            replace(values, labels=values.labels.take(pa.array(np.arange(len(values)), mask=dropped)))
        )
    return replace(summary, values=tuple(columns))


def _heaviest_first(weights: Ints) -> Ints:
    # The top half of a float32 orders weights to within 1%, and 16-bit keys get numpy's radix sort.
    coarse = (weights.astype(np.float32).view(np.uint32) >> 16).astype(np.uint16)
    return np.argsort(~coarse, kind="stable")
