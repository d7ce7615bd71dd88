"""The two ways to say what a scan measures: lists of columns, or a topology file."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from indep_agent.schema import read_yaml, validate
from indep_agent.topology import Monitor, Plan, Topology, parse_topology

# No window of a scan closes early, so a date far ahead does no harm.
ANY_FUTURE = "400000w"


def plan_of_columns(
    column_lists: Iterable[Sequence[str]],
    *,
    time: str | None = None,
    weight: str | None = None,
    monitor_keys: Mapping[str, Any] = {},
) -> Plan:
    """A monitor for each list of columns, named after them. All get `monitor_keys`, such as `window`."""
    monitors: dict[str, Monitor] = {}
    for columns in dict.fromkeys(map(tuple, column_lists)):
        name = "_".join(columns)[:190]
        monitors[f"{name}_{len(monitors) + 1}" if name in monitors else name] = validate(
            Monitor, {"columns": columns, **monitor_keys}, f"--columns {','.join(columns)}"
        )
    return validate(
        Plan, {"time": time, "weight": weight, "max_future": ANY_FUTURE, "monitors": monitors}, "scan"
    )


def plan_of_file(path: Path, *, time: str | None = None, monitor_keys: Mapping[str, Any] = {}) -> Topology:
    """The topology in a file. `time` replaces its time field, and `monitor_keys` those of every monitor."""
    written = read_yaml(path)
    topology = parse_topology(written, str(path))
    if time is not None and (topology.time is None or topology.time.field != time):
        written["time"] = time
    elif not monitor_keys:
        return topology
    monitors = {name: {**keys, **monitor_keys} for name, keys in written["monitors"].items()}
    return parse_topology(written | {"monitors": monitors}, str(path))
