"""Populations whose association is known, and a way to play their windows to an assessor."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pyarrow as pa

from indep_agent import sketches
from indep_agent.data.columns import Column, Dictionary
from indep_agent.data.values import to_column
from indep_agent.monitoring.assessor import Assessor
from indep_agent.units import parse_size
from tests.support.flights import flights_table
from tests.support.monitors import monitor

MAX_GRID = 300_000
CALM_WINDOWS = 10


@cache
def dictionary(size):
    """The values of a column, then one that is new to it, then the missing value."""
    return Dictionary(pa.array([*(f"v{value}" for value in range(size + 1)), None]))


@dataclass(frozen=True)
class Population:
    sizes: tuple
    cells: np.ndarray
    chances: np.ndarray

    @classmethod
    def tied(cls, sizes, tie=0.0, skew=0.0):
        """Zipf columns. With chance `tie`, the others follow from the first; else all are independent."""
        shares = [np.arange(1, size + 1.0) ** -skew for size in sizes]
        shares = [share / share.sum() for share in shares]
        if np.prod(sizes, dtype=float) <= MAX_GRID:
            free = np.indices(sizes).reshape(len(sizes), -1).T
            chances = np.prod([share[values] for share, values in zip(shares, free.T, strict=True)], axis=0)
        else:
            random = np.random.default_rng(0)
            free = np.column_stack([random.choice(len(share), MAX_GRID, p=share) for share in shares])
            chances = np.full(MAX_GRID, 1 / MAX_GRID)
        cells = np.vstack([free, np.arange(sizes[0])[:, None] % sizes])
        chances = np.concatenate([(1 - tie) * chances, tie * shares[0]])
        return cls(tuple(sizes), cells[chances > 0], chances[chances > 0])

    def remixed(self, random, spread=0.7):
        """Other marginals and the very same odds ratios."""
        chances = self.chances
        for size, values in zip(self.sizes, self.cells.T, strict=True):
            chances = chances * random.lognormal(0, spread, size)[values]
        return replace(self, chances=chances / chances.sum())

    def swapped(self, one=0, other=1):
        """Two labels of the last column change places."""
        cells, last = self.cells.copy(), self.cells[:, -1]
        cells[:, -1] = np.where(last == one, other, np.where(last == other, one, last))
        return replace(self, cells=cells)

    def rerouted(self, value, to):
        """Rows with `value` in the first column get `to` in the last; None is the missing value."""
        cells = self.cells.copy()
        cells[cells[:, 0] == value, -1] = self.sizes[-1] + 1 if to is None else to
        return replace(self, cells=cells)

    def with_newcomer(self, share):
        """A new value in the first column, always with the commonest of the others."""
        cell = [self.sizes[0]] + [0] * (len(self.sizes) - 1)
        chances = np.append(self.chances / self.chances.sum() * (1 - share), share)
        return replace(self, cells=np.vstack([self.cells, cell]), chances=chances)

    @cached_property
    def _cumulative(self):
        return np.cumsum(self.chances) / self.chances.sum()

    def rows(self, random, count, shuffled=0.0):
        """`shuffled` is the share of rows among which the last column is dealt anew."""
        rows = self.cells[np.searchsorted(self._cumulative[:-1], random.random(count))]
        dealt = round(shuffled * count)
        rows[:dealt, -1] = random.permutation(rows[:dealt, -1])
        return rows

    def sketch(self, random, count, memory=None, shuffled=0.0):
        """In several batches, as a full sketch loses counts between them. Large ones are weighted."""
        sketch = sketches.create("sketch", len(self.sizes), memory=memory and parse_size(memory))
        if count <= 50_000 or shuffled:
            for rows in np.array_split(self.rows(random, count, shuffled), 3):
                sketch.update(self.columns(rows))
            return sketch
        for batch in np.diff(np.linspace(0, count, 4).astype(int)):
            weights = random.multinomial(batch, self.chances / self.chances.sum())
            sketch.update(self.columns(self.cells[weights > 0]), weights[weights > 0])
        return sketch

    def bursts(self, random, count, mean_length):
        sketch = sketches.create("sketch", len(self.sizes))
        sketch.update(self.columns(self.rows(random, count)), random.geometric(1 / mean_length, count))
        return sketch

    def columns(self, rows):
        return [Column(values, dictionary(size)) for values, size in zip(rows.T, self.sizes, strict=True)]


def sketch_of(counts, estimator="sketch", **options):
    """A sketch of {(label, label, ...): count}."""
    sketch = sketches.create(estimator, len(next(iter(counts), "ab")), **options)
    if counts:
        columns = [Column.of_labels(list(labels)) for labels in zip(*counts, strict=True)]
        sketch.update(columns, np.array(list(counts.values())))
    return sketch


class Player:
    """Closes one window after another."""

    def __init__(self, k=2, segment=None, **settings):
        self.monitor = monitor(k, **{"window": "1h", **settings})
        self.assessor = Assessor("m", self.monitor, segment)
        self.segment = segment
        self.end = 0
        self.events = []

    @classmethod
    def of(cls, monitor):
        player = cls()
        player.monitor, player.assessor = monitor, Assessor("m", monitor, None)
        return player

    def next_window(self):
        end = self.end + self.monitor.pane_length
        return end - self.monitor.window, end

    def close(self, sketch):
        window = self.next_window()
        self.end = window[1]
        record, events = self.assessor.assess(sketch, window, final=True)
        self.events += events
        return record

    def learn(self, make_sketch):
        """Close as many calm windows as the baseline needs, and a few more."""
        for _ in range(CALM_WINDOWS * self.monitor.span):
            self.close(make_sketch())
        return self

    def restarted(self, **settings):
        """Another player that goes on from this one's stored state, perhaps with other settings."""
        twin = copy(self)
        twin.monitor = Player(len(self.monitor.columns), **settings).monitor if settings else self.monitor
        twin.assessor, twin.events = Assessor("m", twin.monitor, self.segment), list(self.events)
        twin.assessor.restore(self.assessor.to_parts())
        return twin


def against_previous(k=2, alerts=(), **settings):
    """A player that compares each window with the one before."""
    return Player(k, alerts={"reference": "previous", **dict(alerts)}, **settings)


def learned_players(population, random, runs, count=5_000, memory=None, **settings):
    """Players that have learned a population. Learning is slow, so each baseline serves five runs."""
    for run in range(runs):
        if run % 5 == 0:
            player = Player(len(population.sizes), **settings)
            player.learn(lambda: population.sketch(random, count, memory))
        yield player.restarted()


def firing_rate(before, after, runs, count=5_000, **settings):
    """How often a window of one population alerts after windows of the other."""
    random = np.random.default_rng(3)
    players = learned_players(before, random, runs, count, **settings)
    return np.mean([bool(player.close(after.sketch(random, count)).alerts) for player in players])


def flight_columns(*names):
    """The times of the flights, and their columns. "flew" is whether dep_time is present."""
    flights = flights_table()
    flights = flights.append_column("flew", flights["dep_time"].is_valid())
    times = flights["time_hour"].cast(pa.timestamp("ms", "UTC")).cast(pa.int64()).to_numpy()
    return times, [to_column(flights[name]) for name in names]


def play_flights(names, keep=slice(None), **settings):
    """Every window's record, and the events."""
    times, columns = flight_columns(*names)
    times, columns = times[keep], [column[keep] for column in columns]
    player = Player(columns=list(names), **settings)
    step = player.monitor.pane_length
    player.end = int(times.min()) // step * step
    records = []
    while player.end <= times.max():
        start, end = player.next_window()
        sketch = sketches.create("sketch", len(names))
        inside = np.flatnonzero((times >= start) & (times < end))
        sketch.update([column[inside] for column in columns])
        records.append(player.close(sketch))
    return records, player.events


def agreeing(share, count=100_000, **options):
    """Two even columns of two values that agree in `share` of the records: a distance of |share - 1/2|."""
    same, other = round(share * count / 2), round((1 - share) * count / 2)
    return sketch_of({("a", "x"): same, ("a", "y"): other, ("b", "x"): other, ("b", "y"): same}, **options)


def drawn_agreeing(random, share, count):
    """`count` independent records of such columns."""
    counts = random.multinomial(count, np.array([share, 1 - share, 1 - share, share]) / 2)
    return sketch_of(dict(zip([("a", "x"), ("a", "y"), ("b", "x"), ("b", "y")], counts, strict=True)))
