"""A scan from start to end: a table and a plan in, and estimates, alerts, incidents and warnings out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import PurePath

from msgspec.structs import replace

from indep_agent.errors import InputError, printable
from indep_agent.incidents.gathering import incidents_of
from indep_agent.incidents.record import IncidentEvent
from indep_agent.monitoring.record import AlertEvent, EstimateRecord, Output
from indep_agent.progress import Progress, no_progress
from indep_agent.scanning.counting import Scan
from indep_agent.scanning.tables import Table
from indep_agent.scanning.units import unit_warnings
from indep_agent.topology import Plan

_MONITORS_NAMED = 10


@dataclass
class ScanResult:
    """What a worker would have published for the same records, and what limits it."""

    # The plan as it was run.
    plan: Plan
    # By monitor, then segment, then window.
    estimates: list[EstimateRecord] = field(default_factory=list)
    alerts: list[AlertEvent] = field(default_factory=list)
    # Each incident's start, revisions and end, in the order in which they happened.
    incidents: list[IncidentEvent] = field(default_factory=list)
    # On records that were left out, and monitors that could not have alerted. Safe to print.
    warnings: list[str] = field(default_factory=list)
    # On how a reference file was read. Safe to print.
    notes: list[str] = field(default_factory=list)
    # How many events of a change stream were dropped because they had come before.
    repeated_events: int = 0


def scan(
    table: Table,
    plan: Plan,
    progress: Progress = no_progress,
    on_estimate: Callable[[EstimateRecord], object] | None = None,
    on_read: Callable[[int], object] = lambda records: None,
) -> ScanResult:
    """Run a plan's monitors over a table, whose records may be in any order.

        plan = plan_of_columns([["carrier", "origin"]], time="t", monitor_keys={"window": "1d"})
        for incident in scan(FileTable(["flights.csv"]), plan).incidents:
            ...

    With `on_estimate`, each estimate is handed to it and not kept in the result, which saves memory when
    there are very many windows. `on_read` is told the number of records before any is judged.

    Raises InputError if the table cannot be read, or no record can be used.
    """
    result = ScanResult(table.adapt(plan))
    keep = on_estimate or result.estimates.append
    with Scan(result.plan) as run:
        progress(reading := f"Reading {PurePath(table.name).name}", None)
        for batch in table.batches(result.plan):
            run.add(batch)
            progress(reading, table.progress)
        result.warnings += _records_left_out(run, table.name)
        on_read(run.records)
        progress("Measuring", None)
        needing_units = unit_warnings(table, result.plan)

        def outputs() -> Iterator[Output]:
            for output in run.finish():
                if isinstance(output, AlertEvent):
                    result.alerts.append(output)
                elif warning := needing_units.get(output.monitor):
                    keep(replace(output, warnings=(*output.warnings, warning)))
                else:
                    keep(output)
                yield output

        result.incidents = incidents_of(result.plan, outputs())
        result.warnings += map(printable, run.blind_spots())
        result.repeated_events = run.resent
    return result


def _records_left_out(run: Scan, table: str) -> list[str]:
    """One warning of several lines, if any record was rejected. It is an error if all were."""
    if not (total := run.rejected.total()):
        return []
    details = [rejection.detail for rejection in run.first_rejections]
    if not any(account.counted or account.filtered for account in run.accounts.values()):
        raise InputError(f"No record of {table} can be used. The first: {printable(details[0])}")
    losers = {name: account for name, account in run.accounts.items() if account.lost}
    if len(run.accounts) > 1 or any(account.lost != total for account in losers.values()):
        details += [
            f"The monitor {name} lost {each.lost:,} rows, filtered {each.filtered:,} "
            f"and counted {each.counted:,}."
            for name, each in list(losers.items())[:_MONITORS_NAMED]
        ]
        if len(losers) > _MONITORS_NAMED:
            details.append(f"{len(losers) - _MONITORS_NAMED:,} more monitors lost rows.")
        if len(losers) < len(run.accounts):
            details.append("The other monitors lost none.")
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in run.rejected.most_common())
    return [
        "\n  ".join([f"left out {total:,} of {run.records:,} records ({reasons}):", *map(printable, details)])
    ]
