"""The three public functions. Each turns its arguments into what its command passes on."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from indep_agent import comparing, discovery, scanning
from indep_agent.analysis.results import Records, Result
from indep_agent.analysis.tables import TableLike, column_name, table_of
from indep_agent.discovery import Finding
from indep_agent.errors import InputError, printable
from indep_agent.incidents.record import IncidentEvent
from indep_agent.monitoring.record import AlertEvent, EstimateRecord
from indep_agent.topology import Plan


def scan(
    table: TableLike,
    columns: Sequence[str] | Sequence[Sequence[str]] | None = None,
    given: str | None = None,
    unit: str | None = None,
    time: str | None = None,
    window: str | None = None,
    topology: str | os.PathLike[str] | None = None,
    *,
    weight: str | None = None,
) -> Result:
    """Measure how far some columns are from independent, or run a topology's monitors over a table.

        scan(flights, ["carrier", "origin"]).estimates[0].excess
        scan("flights.parquet", ["carrier", "origin"], time="t", window="1d").incidents

    `table` is a path, or a pandas, polars or Arrow table. `columns` is a list of 2 to 8 names, or several
    such lists. `given` measures the tie that is left within the values of that column, and `unit` names the
    column whose records are not independent draws. `time` and `window` give an estimate for each window, with
    alerts. `weight` names a column of whole-number weights. `topology` is the path of a topology file, in
    place of all of these but `time`.

    Raises InputError for a wrong argument, or a table that cannot be read.
    """
    keys = {"given": given, "unit": unit, "window": window}
    keys = {name: value for name, value in keys.items() if value is not None}
    plan: Plan
    if topology is not None:
        if clash := [
            *keys,
            *(name for name, value in (("columns", columns), ("weight", weight)) if value is not None),
        ]:
            raise InputError(f"'{clash[0]}' cannot go with 'topology'. Set it in {topology}.")
        plan = scanning.plan_of_file(Path(topology), time=time)
    elif columns is None or not len(columns):
        raise InputError("Say what to measure, as in columns=['a', 'b'], or give a topology.")
    elif (time is None) != (window is None):
        raise InputError("'time' and 'window' go together, as in time='created_at', window='7d'.")
    else:
        lists = columns if all(isinstance(each, list | tuple) for each in columns) else [columns]
        plan = scanning.plan_of_columns(map(_names, lists), time=time, weight=weight, monitor_keys=keys)
    source = table_of(table, "the table")
    notes = comparing.read_references(plan, source)
    return _result(scanning.scan(source, plan), notes)


def compare(reference: TableLike, current: TableLike, columns: Sequence[str] | None = None) -> Result:
    """Say how one table differs from another, in each column and in each pair of columns.

        for incident in compare("train.parquet", today).incidents:
            print(incident.columns[0], incident.message)

    Each table is a path, or a pandas, polars or Arrow table. `columns` names those to compare; by default,
    all. The result has an incident for each cause, and none if the two are alike. Its one estimate has the
    figures of each column in `fields`.

    Raises InputError for a wrong argument, or a table that is empty or cannot be read.
    """
    tables = table_of(reference, "the reference"), table_of(current, "the current table")
    found = comparing.compare(*tables, None if columns is None else _names(columns))
    return _result(found, found.notes, is_comparison=True)


def discover(
    table: TableLike,
    *,
    columns: Sequence[str] | None = None,
    target: str | None = None,
    given: str | None = None,
    unit: str | None = None,
) -> Records[Finding]:
    """Rank the pairs of columns by how closely they are tied, the closest first.

        discover(flights)[0].columns

    `table` is a path, or a pandas, polars or Arrow table. `columns` names those to look at; by default, all.
    With `target`, only the pairs of that column are ranked, each with a p-value that is adjusted for their
    number. `given` and `unit` are as for `scan`. The result's `notes` say which columns were binned or
    left out.

    Raises InputError for a wrong argument, or a table that cannot be read or has no pair to measure.
    """
    choices = discovery.Choices(
        columns=None if columns is None else _names(columns), target=target, given=given, unit=unit
    )
    found = discovery.discover(table_of(table, "the table"), choices)
    return Records(found.findings, Finding, list(map(printable, found.survey.notes())))


def _names(columns: Iterable[object]) -> list[str]:
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        raise InputError(f"'columns' is a list of names, such as ['a', 'b'], not {columns!r}.")
    return list(map(column_name, columns))


def _result(found: scanning.ScanResult, notes: list[str], *, is_comparison: bool = False) -> Result:
    # The last of each monitor only: a warning tends to repeat in every window, with other figures.
    warned = {record.monitor: record.warnings for record in found.estimates if record.warnings}
    warnings = [printable(f"{monitor}: {each}") for monitor, own in warned.items() for each in own]
    return Result(
        Records(found.estimates, EstimateRecord),
        Records(found.alerts, AlertEvent),
        Records(found.incidents, IncidentEvent),
        [*notes, *found.warnings, *warnings],
        is_comparison,
    )
