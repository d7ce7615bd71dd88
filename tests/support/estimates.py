"""Made-up records for tests of what displays them."""

from indep_agent.monitoring.record import AlertEvent, Cell, EstimateRecord, Heatmap
from indep_agent.topology import parse_topology
from indep_agent.units import HOUR, format_instant, parse_instant

START = parse_instant("2024-03-01")


def hourly_topology(**monitors):
    """Monitors of columns a and b in windows of an hour, unless their settings say otherwise."""
    written = {name: {"columns": ["a", "b"], "window": "1h", **keys} for name, keys in monitors.items()}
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
