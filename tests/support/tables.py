"""Tables of two columns, one for each window, played to a `columns` or a `fields` monitor."""

import numpy as np
import pandas as pd

from indep_agent.incidents.gathering import incidents_of
from indep_agent.schema import validate
from indep_agent.topology import Plan
from indep_agent.units import DAY, parse_duration
from tests.support.drift import Player, sketch_of
from tests.support.whole_records import Run

MONDAY = 4 * DAY
_SHARES = {"de": (20, 12, 3), "fr": (25, 3, 4), "us": (13, 2, 18)}
USUAL = {
    (country, method): share / 100
    for country, shares in _SHARES.items()
    for method, share in zip(("card", "bank", "wallet"), shares, strict=True)
}
BILLING = {("de", "bank"): 0.1, ("fr", "bank"): 0.5, ("us", "bank"): 0.4}


def blend(table, other, share):
    return {cell: (1 - share) * table.get(cell, 0) + share * other.get(cell, 0) for cell in table | other}


def relabelled(table, change):
    changed = {}
    for cell, share in table.items():
        changed[change(*cell)] = changed.get(change(*cell), 0) + share
    return changed


def swapped(table, one="card", other="wallet"):
    return relabelled(table, lambda a, b: (a, {one: other, other: one}.get(b, b)))


class Played:
    """What a monitor of this `kind` made of the tables. Each window has `count` independent records.

    `timeline` has a character for each window: "A" if an alert begins, "!" if one goes on, and "." if calm.
    """

    def __init__(self, kind, tables, window="1d", count=3_000, seed=0, restarts=False, **alerts):
        random, length, drawn = np.random.default_rng(seed), parse_duration(window), []
        for table in tables:
            shares = np.array(list(table.values()))
            counts = random.multinomial(count, shares / shares.sum()).tolist()
            drawn.append({cell: each for cell, each in zip(table, counts, strict=True) if each})
        if kind == "columns":
            player, self.records = Player(window=window, alerts=alerts), []
            player.end = MONDAY
            for table in drawn:
                player = player.restarted() if restarts else player
                self.records.append(player.close(sketch_of(table)))
            self.events = player.events
            plan = validate(
                Plan, {"time": "t", "monitors": {"m": {"columns": ["a", "b"], "window": window}}}, ""
            )
        else:
            # The records come at the very end of each window, so that only whole windows are judged.
            frames = [
                pd.DataFrame([(*cell, each) for cell, each in table.items()], columns=["a", "b", "w"]).assign(
                    t=pd.Timestamp(MONDAY + at * length - 1_000, unit="ms")
                )
                for at, table in enumerate(drawn, 1)
            ]
            run = Run(window=window, alerts={"volume": False, **alerts})
            run = run.stream(*frames, restarts=True).finish() if restarts else run.scan(pd.concat(frames))
            self.records, self.events, plan = run.records, run.events, run.plan
        self.started = [event for event in self.events if event.status == "firing"]
        self.ended = [event for event in self.events if event.status == "resolved"]
        self.pages = [each for each in incidents_of(plan, self.events) if each.revision == 0]
        starts = {event.window_start for event in self.started}
        self.timeline = "".join(
            "A" if record.window_start in starts else "!" if record.alerts else "." for record in self.records
        )
