"""Reads a reference file, and gives each monitor that names it a `FileSummary`."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path, PurePath

import numpy as np
import xxhash

from indep_agent.comparing.roles import Roles, find_roles
from indep_agent.data.columns import Ints
from indep_agent.discovery import Choices
from indep_agent.discovery.sources import format_of
from indep_agent.errors import InputError, printable
from indep_agent.monitoring.drift.tuning import TUNING
from indep_agent.monitoring.file_counts import FileCounts, with_window
from indep_agent.monitoring.phrases import listed, plain
from indep_agent.monitoring.spill import Spill, SpillingStore
from indep_agent.progress import Progress, no_progress
from indep_agent.records import Batch
from indep_agent.records.files import FileOptions
from indep_agent.records.files.directory import files_under
from indep_agent.scanning import FileTable, Table
from indep_agent.scanning.plans import ANY_FUTURE
from indep_agent.scanning.tables import is_pipe
from indep_agent.topology import Monitor, Plan
from indep_agent.topology.file_summary import FileSummary
from indep_agent.units import MIB, format_duration, parse_duration

# The usual movement is learned from at most this many of the file's windows.
_WINDOWS = 48
# For a monitor without a window, from this many stretches of its time, of at least so many records.
_STRETCHES, _SMALLEST_STRETCH = 16, 50
_RESIDENT_BYTES = 128 * MIB


@dataclass
class Summaries:
    """The summaries of one file by monitor, and sentences for the user on how it was read."""

    by_monitor: dict[str, FileSummary] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_references(plan: Plan, scanned: Table, progress: Progress = no_progress) -> list[str]:
    """Give the plan's monitors the summaries of their reference files, for a scan. Returns notes on them."""
    notes = []
    for path, names in plan.reference_files().items():
        summaries = summarise_file(path, plan, names, _has_types(scanned, plan), progress)
        for name, summary in summaries.by_monitor.items():
            plan.monitors[name].alerts.reference.use(summary)
        notes += summaries.notes
    return notes


def summarise_file(
    path: Path, plan: Plan, names: Collection[str], has_types: bool, progress: Progress = no_progress
) -> Summaries:
    """Read a reference file for some of a plan's monitors. It need not have its time field or envelope.

    `has_types` says whether the records that it is to be compared with have types.
    """
    time, monitors = plan.time, {name: plan.monitors[name] for name in names}
    table = FileTable([path], FileOptions(null_values=plan.null_values))
    with table.open() as source:
        format = format_of(source)
        time = time if time and source.surely_has(time.field, format.envelope) else None
        has_types &= source.has_types
    if time:
        table.options.time_format, table.options.time_zone = time.format, time.zone
    window = min((monitor.window for monitor in monitors.values() if monitor.window), default=None)
    choices = Choices(time=time.field if time else None, window=format_duration(window) if window else None)
    roles = find_roles(table, choices, progress)
    return summarise(
        table,
        plan.model_copy(update={"monitors": monitors, "format": format}),
        roles,
        roles.outline(_digest(path), has_types),
        progress,
    )


def summarise(
    table: FileTable,
    plan: Plan,
    roles: Roles,
    outline: FileSummary,
    progress: Progress,
    batch_size: int | None = None,
) -> Summaries:
    """Count a table for all of a plan's monitors. One without a window is to judge `batch_size` records."""
    stretches = {name: _stretches(monitor, roles, batch_size) for name, monitor in plan.monitors.items()}
    # Without windows, a row that lacks its time still counts towards the whole.
    monitors = {name: with_window(monitor, None) for name, monitor in plan.monitors.items()}
    reading = plan.model_copy(
        update={"monitors": monitors, "time": roles.time, "max_future": parse_duration(ANY_FUTURE)}
    )
    span = (int(roles.times[0]), int(roles.times[-1]) + 1) if len(roles.times) else (0, 0)
    result = Summaries()
    with closing(Spill(_RESIDENT_BYTES)) as spill:
        counts = {
            n: FileCounts(monitors[n], stretches[n], outline, SpillingStore(spill, n)) for n in monitors
        }
        for batch in _noting_rejections(table.batches(reading, timed=bool(roles.time)), table, result.notes):
            for name, monitor in monitors.items():
                counts[name].add(batch.select(monitor)[0])
            progress(f"Reading {PurePath(table.name).name}", table.progress)
        result.by_monitor = {name: counts[name].summary(span) for name in monitors}
    for name, summary in result.by_monitor.items():
        if not summary.models:
            least = monitors[name].alerts.min_count
            lack = "no records" if least == 1 else f"under {least:,} records for the monitor {name!r}"
            raise InputError(
                "\n  ".join([f"{table.name} has {lack}, so it cannot be a reference.", *result.notes])
            )
    result.notes += map(printable, _notes(table.name, plan, roles, min(map(len, stretches.values()))))
    return result


def _has_types(table: Table, plan: Plan) -> bool:
    if not isinstance(table, FileTable):
        return table.adapt(plan).format.has_types
    # A pipe cannot be looked at before it is read.
    if any(map(is_pipe, table.paths)):
        return False
    with table.open() as source:
        return source.has_types


def _stretches(monitor: Monitor, roles: Roles, batch_size: int | None) -> Ints:
    """The start and end of each stretch of the file that stands for one of the monitor's windows."""
    times, grid, span = roles.times, monitor.grid, monitor.span
    if not len(times):
        return np.empty((0, 2), np.int64)
    if grid is not None:
        firsts = np.unique(grid.panes_of(times) // span * span)
        # At even steps, they could all fall on one hour of the day.
        chosen = np.sort(np.random.default_rng(0).permutation(firsts)[:_WINDOWS]).tolist()
        return np.array([(grid.start_of(pane), grid.start_of(pane + span)) for pane in chosen], np.int64)
    # Small batches stray further from the whole than large ones, so stretches are no larger than the batch.
    count = max(min(_STRETCHES, roles.rows // _SMALLEST_STRETCH), 1)
    records = max(batch_size or roles.rows, _SMALLEST_STRETCH)
    length = max(min(len(times) // count, len(times) * records // roles.rows), 1)
    # Each lies somewhere in its own part of the file. Rows with the same time stay together.
    room = max(len(times) // count - length, 0)
    places = np.arange(count) * len(times) // count + np.random.default_rng(0).integers(room + 1, size=count)
    starts, firsts = np.unique(times[places], return_index=True)
    ends = np.maximum(times[np.minimum(places[firsts] + length, len(times) - 1)], starts + 1)
    return np.column_stack([starts, np.minimum(ends, np.append(starts[1:], ends[-1]))])


def _noting_rejections(batches: Iterable[Batch], table: FileTable, notes: list[str]) -> Iterator[Batch]:
    rejected, first = 0, ""
    for batch in batches:
        rejected += len(batch.rejected)
        first = first or next((each.detail for each in batch.rejected), "")
        yield batch
    if rejected:
        notes.append(printable(f"Left out {rejected:,} records of {table.name}. The first: {first}"))


def _notes(table: str, plan: Plan, roles: Roles, stretches: int) -> Iterator[str]:
    if roles.time and stretches >= TUNING.windows_needed:
        yield f"The usual movement of {table} is learned along its time, {plain(roles.time.field)}."
    else:
        lack = "covers too little time" if roles.time else "has no time"
        yield f"As {table} {lack}, the limits allow only for chance."
    watched = [
        plain(name)
        for name in roles.presence_only
        if any(
            name not in plan.unwatched_fields(each)
            if each.watches_all_fields
            else each.watches_fields and name in each.field_names
            for each in plan.monitors.values()
        )
    ]
    if watched:
        yield f"Ids, counters and times are compared only for presence and type: {listed(watched, most=20)}."


def _digest(path: Path) -> str:
    """A hash of the bytes of a file, or of all that are in a directory."""
    digest = xxhash.xxh3_64()
    for part in files_under(path):
        try:
            with part.open("rb") as file:
                while block := file.read(MIB):
                    digest.update(block)
        except OSError as error:
            raise InputError(f"Cannot read {part}: {error.strerror}.") from None
    return digest.hexdigest()
