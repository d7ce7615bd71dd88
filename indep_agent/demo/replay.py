"""Turns a file into a stream, in time order."""

import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from indep_agent.errors import InputError
from indep_agent.records.files import FileOptions, open_table
from indep_agent.schema import read_yaml
from indep_agent.terminal.progress import ProgressDisplay
from indep_agent.topology import Topology, load_topology
from indep_agent.topology.topics import is_pattern

_TICK_SECONDS = 0.25
_SLOWEST_RATE = 2_000


def adapted_topology(path: Path) -> dict[str, Any]:
    """The topology as written, but reading what a replay sends: JSON, in one topic, from its start."""
    topology, written = load_topology(path), read_yaml(path)
    monitors = {
        name: {key: value for key, value in settings.items() if key != "topics"}
        for name, settings in written["monitors"].items()
    }
    envelope = topology.format.model_dump(include={"envelope"}, exclude_defaults=True)
    replayed = {
        "topics": ["replay" if is_pattern(first := topology.topics[0]) else first],
        "format": envelope,
        "start": "earliest",
        "monitors": monitors,
    }
    return {**written, **replayed}


def read_in_time_order(file: str, options: FileOptions, topology: Topology) -> list[bytes]:
    """The file's usable records as JSON, sorted by time. The whole file is held in memory."""
    records: list[bytes] = []
    times = []
    with open_table(file, options) as source, ProgressDisplay() as progress:
        for documents, their_times in source.timed_records(topology):
            records += documents
            if their_times is not None:
                times.append(their_times)
            progress(f"Reading {Path(file).name}", source.progress)
    if not records:
        raise InputError(f"{file} holds no record that the topology can use.")
    if not times:
        return records
    return [records[at] for at in np.argsort(np.concatenate(times), kind="stable").tolist()]


def paced(records: list[bytes], seconds: float, stop: threading.Event) -> Iterator[list[bytes]]:
    """Batches of the records, slowly enough to watch: over about `seconds`, or less for a short file."""
    step = round(max(len(records) / seconds, _SLOWEST_RATE) * _TICK_SECONDS)
    for first in range(0, len(records), step):
        yield records[first : first + step]
        stop.wait(_TICK_SECONDS)
