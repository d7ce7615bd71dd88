"""The topology that `discover --write` proposes."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import yaml

from indep_agent.discovery.column_kinds import Survey
from indep_agent.discovery.ranking import Finding
from indep_agent.errors import InputError
from indep_agent.records.files import FileOptions
from indep_agent.topology import parse_topology
from indep_agent.units import parse_duration

MAX_MONITORS = 10
MIN_SCORE = 0.05
RECORDS_IN_A_WINDOW = 5_000

# A cluster of near-copies would otherwise take every place.
_MONITORS_FOR_A_COLUMN = 3
_WINDOWS = ("1m", "5m", "15m", "1h", "6h", "1d", "7d", "28d")
_NO_TIME = (
    "# The file has no time column, so these monitors cover the whole stream. Give one a window,\n"
    "# such as `window: 1h`, to have it alert on change; a worker then uses the Kafka timestamps.\n"
)


def starting_topology(
    file_name: str, found: Survey, findings: Sequence[Finding], options: FileOptions
) -> str:
    name = re.sub(r"[^A-Za-z0-9_-]+", "-", file_name.partition(".")[0]).strip("-")[:100] or "stream"
    topology: dict[str, Any] = {"name": name, "topics": [name]}
    windowing = {}
    if found.times:
        field = max(found.times, key=lambda column: len(found.times[column]))
        reading = {"format": options.time_format, "zone": options.time_zone}
        reading = {key: value for key, value in reading.items() if value}
        topology["time"] = {"field": field, **reading} if reading else field
        windowing = {"window": _window(found, field)}
    if options.null_values:
        topology["null_values"] = list(options.null_values)

    monitors = topology["monitors"] = {}
    for finding in _worth_watching(findings):
        title = re.sub(r"\W+", "_", " ".join(finding.columns)).strip("_")[:150] or "monitor"
        columns = [_column(column, finding) for column in finding.columns]
        monitors[f"{title}_{len(monitors)}" if title in monitors else title] = {
            "columns": columns,
            **windowing,
        }
    if not monitors:
        raise InputError(f"No columns are tied by as much as {MIN_SCORE}, so no topology was written.")
    parse_topology(topology, "The topology cannot be written")
    text = yaml.safe_dump(topology, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110)
    return text if found.times else _NO_TIME + text


def _worth_watching(findings: Sequence[Finding]) -> list[Finding]:
    chosen, uses = [], Counter[str]()
    for finding in findings:
        real = finding.score >= MIN_SCORE and (finding.p_value or 0) < 0.01
        if real and all(uses[column] < _MONITORS_FOR_A_COLUMN for column in finding.columns):
            chosen.append(finding)
            uses.update(finding.columns)
    return chosen[:MAX_MONITORS]


def _column(name: str, finding: Finding) -> str | dict[str, Any]:
    if name not in finding.bins:
        return name
    return {"field": name, "bins": [int(edge) if edge.is_integer() else edge for edge in finding.bins[name]]}


def _window(found: Survey, field: str) -> str:
    """The shortest that holds enough records to judge, and is no finer than the times themselves."""
    times = np.unique(found.times[field])
    if len(times) < 2:
        return _WINDOWS[-1]
    needed = max(float(np.ptp(times)) * RECORDS_IN_A_WINDOW / found.rows_in_file, np.diff(times).min())
    return next((window for window in _WINDOWS if parse_duration(window) >= needed), _WINDOWS[-1])
