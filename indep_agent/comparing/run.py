"""`compare`: a scan of one table, by a monitor of whole records whose reference is another."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from indep_agent.comparing.roles import Roles, find_roles
from indep_agent.comparing.sides import Side, open_sides
from indep_agent.comparing.summaries import summarise
from indep_agent.discovery import Choices
from indep_agent.errors import InputError
from indep_agent.incidents.gathering import incidents_of
from indep_agent.monitoring.coverage import compared_fields
from indep_agent.progress import Progress, no_progress
from indep_agent.scanning import FileTable, ScanResult, scan
from indep_agent.schema import validate
from indep_agent.topology import Plan

MONITOR = "record"


def compare(
    reference: FileTable,
    current: FileTable,
    columns: Sequence[str] | None = None,
    progress: Progress = no_progress,
) -> ScanResult:
    """How one table differs from another, in each of these columns and each pair of them, or in all.

        for incident in compare(FileTable(["train.parquet"]), FileTable(["today.csv"])).incidents:
            print(incident.message)

    The result has one estimate, and an incident for each cause, the likeliest first. Its `notes` say how the
    reference was read. Raises InputError if a table cannot be read, or is empty.
    """
    if columns is not None and not columns:
        raise InputError("Name at least one column to compare, or leave the columns out to compare all.")
    with ExitStack() as stack:
        before, after = open_sides(reference, current, list(dict.fromkeys(columns or ())), stack)
        roles, notes = _find_roles(before, after, progress), list[str]()
        plan = _plan(after, roles)
        setting = plan.monitors[MONITOR].alerts.reference
        setting.use(outline := roles.outline("", before.has_types and after.has_types))

        def read_the_reference(records: int) -> None:
            """It comes second, as its movement is measured in stretches of the current table's size."""
            if not records:
                raise InputError(f"{current.name} has no records, so there is nothing to compare.")
            summaries = summarise(before, _plan(before, roles), roles, outline, progress, records)
            setting.use(summaries.by_monitor[MONITOR])
            notes.extend(summaries.notes)

        result = scan(after, plan, progress, on_read=read_the_reference)
    if not compared_fields(record := result.estimates[0]):
        raise InputError("\n  ".join(["There is no column with values to compare.", *record.warnings]))
    # On a stream, faults that begin in one window are likely to be one. Here they all show together.
    result.incidents = [
        each for alert in result.alerts for each in incidents_of(plan, [*result.estimates, alert])
    ]
    result.notes = notes
    return result


def _find_roles(before: Side, after: Side, progress: Progress) -> Roles:
    """Those of the reference. An index or a time that only the current table has is no new column."""
    roles = find_roles(before, Choices(), progress)
    if not (new := [name for name in after.names if name not in before.names]):
        return roles
    own = find_roles(after, Choices(columns=new), progress)
    # Beside the reference's time, another is a column like any.
    second_time = own.time.field if own.time and roles.time and roles.time.field in after.names else None
    return replace(roles, ignored=(*roles.ignored, *(name for name in own.ignored if name != second_time)))


def _plan(side: Side, roles: Roles) -> Plan:
    """Its monitor is given the summary directly, so the file's name is only a word in messages."""
    monitor = {
        "fields": side.listed or "all",
        "except": () if side.listed else roles.ignored,
        "alerts": {"reference": {"file": "the reference"}, "min_count": 1},
    }
    return validate(
        Plan, {"name": "compare", "format": side.format, "monitors": {MONITOR: monitor}}, "--columns"
    )
