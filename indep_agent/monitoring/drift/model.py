"""What has been learned from a run of calm windows: their pool, their noise, and the limits that follow."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from indep_agent.data.columns import Floats
from indep_agent.monitoring.drift.per_cell import CellNoise, PerCell, as_stored
from indep_agent.monitoring.drift.signal import Departure, Statistic, Summary
from indep_agent.monitoring.drift.tuning import Tuning

MISFIT = "misfit"


class Usual(NamedTuple):
    """What one figure has been in recent calm windows."""

    median: float = 0.0
    # At `Tuning.limit_quantile`.
    high: float = 0.0
    windows: int = 0


class Limit(NamedTuple):
    """A statistic is at its limit when it is `reach` above `centre`."""

    centre: float
    reach: float
    is_learned: bool


@dataclass(frozen=True)
class Update:
    """What one window adds to a model, once it is known to have been calm."""

    # None leaves the pool as it is.
    window: Summary | None
    squares: PerCell
    # The noise of each statistic, and the other tracked figures, by name.
    figures: Mapping[str, float]


@dataclass(frozen=True)
class Model:
    """A pool of calm windows, with how much they varied. It is never changed: each step gives a new one.

    Figures are kept by name. So a signal can gain or lose a statistic between two releases, or between two
    windows, and the others keep their history.
    """

    tuning: Tuning
    pool: Summary | None = None
    noise: CellNoise = field(default_factory=CellNoise)
    # A row for each recent window and a column for each name, with NaN where a window lacked the figure.
    history: Floats = field(default_factory=lambda: np.empty((0, 0)))
    names: tuple[str, ...] = ()
    # For how many more windows the pool fades fast, so as not to fall behind data that was found to drift.
    drifting_for: int = 0

    @property
    def is_learning(self) -> bool:
        """Whether it has seen too few windows to know how much they vary."""
        return len(self.history) < self.tuning.windows_needed

    @cached_property
    def usual(self) -> Mapping[str, Usual]:
        """What each figure has been."""
        ordered, windows = np.sort(self.history, axis=0), np.count_nonzero(~np.isnan(self.history), axis=0)
        places = np.outer([0.5, self.tuning.limit_quantile], windows - 1)
        below, columns = places.astype(int), np.arange(len(self.names))
        low, high = ordered[below, columns], ordered[np.minimum(below + 1, windows - 1), columns]
        quantiles = (low + (places - below) * (high - low)).tolist()
        return dict(zip(self.names, map(Usual, *quantiles, windows.tolist()), strict=True))

    @property
    def usual_misfit(self) -> float:
        """The median misfit of calm windows."""
        return self.usual.get(MISFIT, Usual()).median

    def limit(self, name: str, statistic: Statistic) -> Limit:
        """A statistic's limit. With no history, it is the one for independent records."""
        if (usual := self.usual.get(name)) is None:
            return Limit(0.0, statistic.chance, False)
        caution = math.sqrt(1 + self.tuning.short_history / usual.windows)
        centre = usual.median / statistic.unit if statistic.centred else 0.0
        learned = statistic.factor * (usual.high / statistic.unit - centre) * caution
        by_chance = (statistic.chance - min(centre, 0)) * math.sqrt(caution)
        return Limit(centre, max(learned, by_chance), usual.windows >= self.tuning.windows_needed)

    def update_from(self, departure: Departure[Any], *, for_the_pool: bool) -> Update:
        """What the window would add."""
        squares = departure.squared_errors(math.inf if self.is_learning else self.tuning.max_squared_error)
        return Update(departure.window if for_the_pool else None, squares, _figures(departure))

    def cautious_update_from(self, departure: Departure[Any]) -> Update:
        """Only that the window was among the more unusual ones, which leaves the limits about as they are."""
        figures = _figures(departure)
        capped = {name: min(figures[name], self.usual[name].high) for name in figures if name in self.usual}
        return Update(None, PerCell(), figures | _rounded(capped))

    def with_running(self, running: PerCell) -> "Model":
        """With other running sums of residuals."""
        model = replace(self, noise=replace(self.noise, running=running))
        if "usual" in vars(self):
            vars(model)["usual"] = self.usual
        return model

    def following_drift(self, *, afresh: bool) -> "Model":
        """With a pool that fades fast for a while, and perhaps with the limits to be learned again."""
        model = Model(self.tuning, self.pool) if afresh else self
        return replace(model, drifting_for=self.tuning.drifting_windows)

    def updated(self, update: Update, noise_cells: int) -> "Model":
        """With one more window learned from."""
        tuning, pool = self.tuning, self.pool
        if (window := update.window) is not None:
            memory = tuning.drifting_memory if self.drifting_for else tuning.pool_memory
            pool = window if pool is None else pool.joined(window, keeping=1 - 1 / memory)
        noise = self.noise.plus(update.squares, keeping=1 - 1 / tuning.noise_memory, most=noise_cells)
        names = tuple(dict.fromkeys((*self.names, *update.figures)))
        earlier = self.history[1 - tuning.history_windows :]
        history = np.full((len(earlier) + 1, len(names)), np.nan)
        history[:-1, : len(self.names)] = earlier
        history[-1] = [update.figures.get(name, np.nan) for name in names]
        known = np.flatnonzero(~np.isnan(history).all(axis=0))
        names = tuple(names[at] for at in known)
        return Model(tuning, pool, noise, history[:, known], names, max(self.drifting_for - 1, 0))


def _figures(departure: Departure[Any]) -> dict[str, float]:
    noises = {
        name: statistic.noise * statistic.unit
        for finding in departure.findings
        for name, statistic in finding.statistics.items()
    }
    return _rounded({**noises, MISFIT: departure.misfit, **departure.tracked()})


def _rounded(figures: Mapping[str, float]) -> dict[str, float]:
    return dict(zip(figures, as_stored(np.array(list(figures.values()), float)).tolist(), strict=True))
