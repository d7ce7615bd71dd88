"""A batch split among segments and panes, against counting its rows one by one."""

from collections import Counter, defaultdict

import numpy as np
import pytest

from indep_agent.data.columns import Column
from indep_agent.data.rows import Rows
from indep_agent.monitoring.partitioning import Workings, seat, split
from indep_agent.monitoring.state import MonitorState
from tests.support.estimates import refreshed
from tests.support.monitors import monitor


def drawn(random, rows, values):
    return Column.of_labels([f"v{value}" for value in random.integers(values, size=rows)])


@pytest.mark.parametrize("seed", range(60))
def test_each_share_holds_just_its_rows(seed):
    random = np.random.default_rng(seed)
    count = int(random.choice([1, 40, 3000]))
    sizes = random.choice([1, 2, 16, 300], random.integers(2, 4))
    columns = tuple(drawn(random, count, size) for size in sizes)
    segment = drawn(random, count, random.choice([1, 3, 400])) if seed % 2 else None
    settings = monitor(window="1m" if seed % 3 else None)
    grid = settings.grid
    times = random.integers(-5, random.choice([0, 10**5, 10**12]), count)
    weights = random.integers(-3, 4, count) if seed % 5 < 2 else None

    cells, members = defaultdict(Counter), defaultdict(list)
    names = segment.to_list() if segment else [None] * count
    for at, cell in enumerate(zip(*(column.to_list() for column in columns), strict=True)):
        slot, weight = (names[at], times[at] // 60_000 if grid else 0), 1 if weights is None else weights[at]
        cells[slot][cell] += weight
        members[slot].append((times[at] if grid else None, weight))

    seating = segment and seat(segment, str)
    for share in split(Rows(columns, segment, times, weights), seating, settings, Workings()):
        slot, portion, found = (share.segment, share.pane), share.portion, Counter()
        for at, cell in enumerate(zip(*(column.to_list() for column in portion.columns()), strict=True)):
            found[cell] += 1 if portion.weights is None else portion.weights[at]
        own_times, own_weights = zip(*members.pop(slot), strict=True)
        assert found == cells[slot]
        assert share.earliest == (min(own_times) if grid else None)
        assert portion[3:6] == (len(own_weights), sum(own_weights), sum(map(abs, own_weights)))
    assert not members


def test_monitors_that_share_their_workings_count_as_they_would_alone():
    random = np.random.default_rng(0)
    specs = [monitor(2, window=window, grace="0s") for window in ("1m", "1m", "3m")]
    sharing, alone = ([MonitorState("m", spec) for spec in specs] for _ in range(2))
    for step in range(150):
        columns = [drawn(random, 50, size) for size in (2, 3, 20, 4)]
        times, workings = 1000 * (2 * step + random.integers(-30, 10, 50)), Workings()
        for at, (one, other) in enumerate(zip(sharing, alone, strict=True)):
            rows = Rows((columns[at], columns[at + 1]), None, times)
            one.fold(rows, workings)
            other.fold(rows)
            one.advance(2000 * step)
            other.advance(2000 * step)
    for one, other in zip(sharing, alone, strict=True):
        assert one.tally.late > 0
        assert (one.tally, one.outbox) == (other.tally, other.outbox)
        assert refreshed(one) == refreshed(other)
        assert sum(record.count for record in [*one.outbox, *one.finish()]) == one.tally.counted
