"""`indep-agent check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

if TYPE_CHECKING:
    from indep_agent.topology import Monitor


def check(topology: Annotated[Path, Argument(metavar="T.yaml", help="The topology file.")]) -> None:
    """Check a topology, and say what it will do."""
    from indep_agent.monitoring.coverage import describe_learning
    from indep_agent.scanning import check_topology
    from indep_agent.terminal import printable
    from indep_agent.topology import load_topology

    watched = load_topology(topology)
    check_topology(watched)
    print(f"{topology} is valid.")
    print(f"Reads:  {', '.join(watched.topics)}, from the {watched.start} offset")
    print(f"Time:   {printable(watched.time.field) if watched.time else 'the Kafka timestamp'}")
    print(f"Writes: {watched.estimates_topic}, {watched.alerts_topic}, {watched.rejected_topic}")
    for name, monitor in watched.monitors.items():
        print(printable(f"  {name}: {_describe(monitor)}"))
        print(f"    {_describe_alerts(monitor)}")
        if (path := monitor.alerts.reference.path) and not path.exists():
            print(printable(f"    {path} is not here, so a worker needs another that holds it"))
        if learning := describe_learning(monitor):
            print(f"    {learning}")


def _describe(monitor: "Monitor") -> str:
    from indep_agent.units import format_duration

    if monitor.watches_all_fields:
        facts = ["every field" + (f" but {' and '.join(monitor.excepted)}" if monitor.excepted else "")]
    elif monitor.fields:
        facts = [f"the fields {' and '.join(spec.name for spec in monitor.fields)}"]
    else:
        facts = [" x ".join(monitor.column_names)]
    if monitor.given:
        facts.append(f"given {monitor.given.name}")
    if monitor.unit:
        facts.append(f"in units of {monitor.unit}")
    if monitor.unique:
        facts.append(f"repeats of {monitor.unique}")
    if monitor.each:
        facts.append(f"for each of {monitor.each}")
    if monitor.by:
        facts.append(f"by {monitor.by.name} (up to {monitor.max_segments} segments)")
    if monitor.spread > 1:
        facts.append(f"spread over {monitor.spread} shards")
    if monitor.where:
        facts.append(f"filtered on {' and '.join(field for field, _ in monitor.where.conditions)}")
    if monitor.missing == "drop":
        facts.append("drops records with a missing value")
    if monitor.window is None:
        facts.append("whole stream")
    else:
        slide = f" every {format_duration(monitor.slide)}" if monitor.slide else ""
        facts.append(f"{format_duration(monitor.window)} windows{slide}")
        if monitor.zone:
            facts.append(f"on the clock of {monitor.zone}")
        facts.append(f"{format_duration(monitor.grace_period)} grace")
    return ", ".join(facts if monitor.watches_fields else [*facts, f"{monitor.estimator} estimator"])


def _describe_alerts(monitor: "Monitor") -> str:
    from indep_agent.monitoring.coverage import comparing_alerts, describe_reference

    facts = []
    if kinds := comparing_alerts(monitor):
        facts.append(f"{' and '.join(kinds)}, against {describe_reference(monitor)}")
    if threshold := monitor.alerts.threshold:
        limits = {"under": threshold.min, "over": threshold.max}
        outside = " or ".join(f"{side} {limit:g}" for side, limit in limits.items() if limit is not None)
        facts.append(f"threshold, on excess {outside}")
    return f"alerts: {'; '.join(facts)}" if facts else "no alerts"
