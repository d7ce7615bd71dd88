"""Made-up records for tests of what displays them."""

from itertools import combinations, islice

from indep_agent.monitoring.record import AlertEvent, Cell, EstimateRecord, FieldFigures, Heatmap, PairFigures
from indep_agent.topology import parse_topology
from indep_agent.units import HOUR, format_instant, parse_instant

START = parse_instant("2024-03-01")


def hourly_topology(**monitors):
    """Monitors of columns a and b in windows of an hour, unless their settings say otherwise."""
    written = {
        name: {"window": "1h", **({} if "fields" in keys else {"columns": ["a", "b"]}), **keys}
        for name, keys in monitors.items()
    }
    return parse_topology({"name": "shop", "topics": ["orders"], "monitors": written})


def _window(hour):
    if hour is None:
        return {"window_start": None, "window_end": None}
    start = START + hour * HOUR
    return {"window_start": format_instant(start), "window_end": format_instant(start + HOUR)}


def estimate(monitor, hour, *, distance=0.25, value="x", **fields):
    """The record of the given hour after START, or of the whole stream for None."""
    defaults = {
        "columns": ("a", "b"),
        "segment": None,
        "final": hour is not None,
        "count": 200,
        "estimator": "sketch",
        "metric": "tv",
        "lower": distance,
        "upper": distance,
        "exact": True,
        "state_bytes": 300,
        "noise_floor": 0.03,
        "excess": max(distance - 0.03, 0),
        "p_value": 0.0001,
        "top_cells": (Cell(values=(value, "p"), observed=75, expected=50),),
        "heatmap": Heatmap(
            rows=(value, None),
            columns=(("p",), (value,)),
            observed=[[75, 25], [25, 75]],
            expected=[[50, 50], [50, 50]],
            reference_observed=[[50, 50], [50, 50]],
            reference_expected=[[50, 50], [50, 50]],
        ),
    }
    return EstimateRecord(monitor=monitor, distance=distance, **_window(hour), **defaults | fields)


def fields_estimate(monitor, hour, names=("a", "b", "c"), firing=(), **fields):
    """The record of a `fields` monitor. The last field is pooled, and a firing one is missing in 40%."""
    figures = tuple(
        FieldFigures(
            name=name,
            type="text",
            missing=0.4 if name in firing else 0.0,
            usual_missing=0.01,
            values=None if name == names[-1] else 4,
            pooled=name == names[-1],
            score=3.5 if name in firing else 0.25,
        )
        for name in names
    )
    pairs = tuple(
        PairFigures(pair, 0.5 - rank / 256, 0.0625, 0.4375 - rank / 256, names[-1] in pair)
        for rank, pair in enumerate(islice(combinations(names, 2), 100))
    )
    defaults = {
        "columns": tuple(names),
        "fields": figures,
        "pairs": pairs,
        "top_cells": None,
        "heatmap": None,
    }
    defaults |= {"firing_fields": tuple(firing), "alerts": ("field",) * bool(firing), "expected_count": 210}
    return estimate(monitor, hour, **defaults | {"learning": False, "detectable": 0.05} | fields)


def alert(monitor, hour, status="firing", **fields):
    defaults = {
        "id": f"{monitor}-1",
        "kind": "pattern",
        "columns": ("a", "b"),
        "segment": None,
        "message": "The pattern has changed.",
    }
    return AlertEvent(monitor=monitor, status=status, **_window(hour), **defaults | fields)


def refreshed(state, present=None):
    """All the running estimates that a monitor's state has to give."""
    return [record for step in state.refreshing(present) for record in step]
