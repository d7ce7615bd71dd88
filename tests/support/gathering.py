"""Made-up alerts and estimates on every pair of four columns, and a gatherer to give them to."""

from itertools import combinations

from indep_agent.incidents.gathering import Gathered, Gatherer
from indep_agent.incidents.suspects import Reading
from tests.support.estimates import alert, estimate, hourly_topology

PAIRS = ["".join(pair) for pair in combinations("abcd", 2)]
TOPOLOGY = hourly_topology(**{name: {"columns": list(name)} for name in [*PAIRS, "xy"]})
PATIENCE = 30


def event(pair, hour, status="firing", began=None, **fields):
    return alert(pair, hour, status, **{"id": f"{pair}-{began or hour}", "columns": tuple(pair)} | fields)


def record(pair, hour, firing=False, **fields):
    figures = {"shift": 0.3 if firing else 0.01, "shift_floor": 0.01, "shift_limit": 0.05}
    return estimate(pair, hour, columns=tuple(pair), alerts=("pattern",) * firing, **figures | fields)


def window(hour, firing=(), pairs=PAIRS):
    return [record(pair, hour, pair in firing) for pair in pairs]


class Feed:
    """A gatherer with a clock that moves only when told."""

    def __init__(self, state=None, topology=TOPOLOGY, page=None):
        self.state, self.now = state or Gathered(), 0
        self.gatherer = Gatherer(topology, self.state, PATIENCE, page)

    def give(self, *outputs, seconds=2, replaying=False):
        for output in outputs:
            if hasattr(output, "status"):
                self.gatherer.note_alert(output)
            else:
                self.gatherer.note_reading(Reading.of(output), self.now)
        news = []
        for _ in range(seconds):
            news += self.gatherer.advance(self.now, replaying=replaying)
            self.now += 1
        return news
