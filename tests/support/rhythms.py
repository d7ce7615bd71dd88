"""Streams whose tie follows the clock."""

import math

import numpy as np

from indep_agent.units import DAY, HOUR
from tests.support.drift import Player, drawn_agreeing

MONDAY = 4 * DAY


def office(hour):
    return 0.8 if 9 <= hour % 24 < 18 else 0.5


def on_weekdays(hour):
    return office(hour) if hour // 24 % 7 < 5 else 0.5


def smooth(hour):
    return 0.65 + 0.2 * math.sin(hour / 24 * math.tau)


def weekend(hour):
    return 0.8 if hour // 24 % 7 < 5 else 0.55


class Stream:
    """Windows whose tie is a function of the hours since a Monday began."""

    def __init__(self, first_hour=0, **settings):
        self.random, self.player = np.random.default_rng(0), Player(**settings)
        self.player.end = MONDAY + first_hour * HOUR

    def firing_hours(self, tie, hours):
        """The start of each window that fired."""
        player, fired = self.player, []
        step = player.monitor.pane_length / HOUR
        for _ in range(round(hours / step)):
            hour = (player.end - MONDAY) / HOUR
            share = np.mean([tie(hour - back * step) for back in range(player.monitor.span)])
            fired += [hour] * bool(player.close(drawn_agreeing(self.random, share, 3_000)).alerts)
        return fired
