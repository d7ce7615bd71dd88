"""`indep-agent scan`: measure files, or a topic's history, as a worker would."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from indep_agent.cli import discovery_options as history_options
from indep_agent.cli.broker_options import Broker, Config
from indep_agent.cli.file_options import split_names, with_file_options
from indep_agent.errors import InputError

if TYPE_CHECKING:
    from indep_agent.records.files import FileOptions
    from indep_agent.scanning import Scan
    from indep_agent.streaming.history.reader import History
    from indep_agent.topology import Topology

_MONITORS_SHOWN = 10


@with_file_options
def scan(
    files: Annotated[
        list[str] | None,
        Argument(
            metavar="FILE...",
            help="CSV, JSON, Parquet, ORC, Avro, Arrow or xlsx, or a directory of parts. Several "
            "are read as one table; - is standard input.",
        ),
    ] = None,
    topic: history_options.Topic = None,
    broker: Broker = None,
    config: Config = None,
    since: history_options.Since = None,
    format: history_options.Format = None,
    topology: Annotated[Path | None, Option(metavar="T.yaml", help="Run this topology's monitors.")] = None,
    columns: Annotated[
        list[str] | None, Option(metavar="A,B", help="Columns to measure. May be repeated.")
    ] = None,
    weight: Annotated[
        str | None, Option(metavar="COLUMN", help="Whole-number weights; negative deletes.")
    ] = None,
    time: Annotated[
        str | None, Option(metavar="COLUMN", help="The event time. Overrides the topology's.")
    ] = None,
    window: Annotated[
        str | None, Option(metavar="7d", help="One estimate for each window this long.")
    ] = None,
    slide: Annotated[str | None, Option(metavar="1d", help="Start a window this often.")] = None,
    estimator: Annotated[
        str | None, Option(metavar="NAME", help="sketch (the default), exact, tournament, product or l2.")
    ] = None,
    memory: Annotated[str | None, Option(metavar="1MiB", help="The budget of one sketch.")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="The seed of the sketch's hashes.")] = None,
    json: Annotated[
        bool, Option("--json", help="Print one estimate record a line, and nothing else.")
    ] = False,
    alerts: Annotated[
        Path | None, Option(metavar="FILE", help="Also write alert events, as JSON Lines.")
    ] = None,
    incidents: Annotated[
        Path | None, Option(metavar="FILE", help="Also write incident records, as JSON Lines.")
    ] = None,
    fail_on_alert: Annotated[
        bool, Option("--fail-on-alert", help="Exit with status 1 if any alert fires.")
    ] = False,
    html: Annotated[Path | None, Option(metavar="FILE", help="Also write the page, as one file.")] = None,
    *,
    file_options: "FileOptions",
) -> None:
    """Measure files, or the history of a topic."""
    import msgspec

    from indep_agent import terminal
    from indep_agent.incidents.gathering import incidents_of
    from indep_agent.monitoring.record import AlertEvent, EstimateRecord, Output
    from indep_agent.scanning import Scan

    history_options.check_source(files, topic, broker=broker, since=since, format=format)
    files = files or []
    sketch = _given(estimator=estimator, memory=memory, seed=seed)
    if topology is None:
        # A topic's windows can follow its Kafka timestamps.
        if columns and (time is None) != (window is None) and (time is not None or topic is None):
            raise InputError("--time and --window go together, as in --time created_at --window 7d.")
        watched = _from_flags(
            columns, _given(time=time, weight=weight), _given(window=window, slide=slide), sketch
        )
    elif clash := _given(columns=columns, weight=weight, window=window, slide=slide):
        raise InputError(f"--{next(iter(clash))} cannot go with --topology. Set it in {topology}.")
    else:
        watched = _from_file(topology, time, sketch)
    watched = _in_zone(watched, file_options.time_zone)
    for target in filter(None, (alerts, incidents, html)):
        _check_writable(target, [*map(Path, files), *filter(None, [topology])])

    estimates: list[EstimateRecord] = []
    events: list[AlertEvent] = []
    if topic is not None:
        history = history_options.open_history(topic, broker, config, since)
        watched = history_options.reading(history, watched, format, file_options)
    with Scan(watched) as run:
        if topic is None:
            _read_files(run, watched, files, file_options)
        else:
            _read_topic(run, watched, history)

        def outputs() -> Iterator[Output]:
            for output in run.finish():
                if isinstance(output, AlertEvent):
                    events.append(output)
                elif json:
                    sys.stdout.buffer.write(msgspec.json.encode(output) + b"\n")
                if isinstance(output, EstimateRecord) and (html or not json):
                    estimates.append(output)
                yield output

        gathered = incidents_of(watched, outputs())

    if not json:
        terminal.print_report(estimates, events, gathered)
    for warning in run.blind_spots():
        print(terminal.printable(f"warning: {warning}"), file=sys.stderr)
    if alerts:
        alerts.write_bytes(msgspec.json.Encoder().encode_lines(events))
    if incidents:
        incidents.write_bytes(msgspec.json.Encoder().encode_lines(gathered))
    if html:
        from indep_agent.web.report import write_report

        write_report(html, watched, estimates, events)
        print(f"Wrote {html}", file=sys.stderr)
    if fail_on_alert and events:
        raise Exit(1)


def _read_files(run: "Scan", topology: "Topology", files: list[str], options: "FileOptions") -> None:
    from indep_agent.records.files import open_table
    from indep_agent.terminal import progress_bar

    with open_table(files, options) as source, progress_bar(Path(files[0]).name) as show:
        for batch in source.batches(topology):
            run.add(batch)
            show(source.progress)
    _report_rejections(run, files[0] if len(files) == 1 else "the files")


def _read_topic(run: "Scan", topology: "Topology", history: "History") -> None:
    from indep_agent.streaming.history.batches import batches_of
    from indep_agent.terminal import progress_bar

    with progress_bar(history.topic) as show:
        for batch in batches_of(history, topology):
            run.add(batch)
            show(history.progress)
    _report_rejections(run, history.topic)


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _from_flags(
    columns: list[str] | None, source: dict[str, Any], windows: dict[str, Any], sketch: dict[str, Any]
) -> "Topology":
    from indep_agent.schema import validate
    from indep_agent.topology import Monitor, parse_topology

    if not columns:
        raise InputError(
            "Say what to measure: --columns a,b or --topology T.yaml. `discover` can suggest columns."
        )
    monitors: dict[str, Monitor] = {}
    for listed in dict.fromkeys(columns):
        names = split_names(listed)
        label = "_".join(names)[:190]
        monitors[f"{label}_{len(monitors) + 1}" if label in monitors else label] = validate(
            Monitor, {"columns": names, **windows, **sketch}, f"--columns {listed}"
        )
    # No window of a file closes early, so a date far ahead does no harm.
    written = {"name": "scan", "topics": ["file"], "max_future": "400000w", "monitors": monitors, **source}
    return parse_topology(written, "scan")


def _from_file(path: Path, time: str | None, sketch: dict[str, Any]) -> "Topology":
    from indep_agent.schema import read_yaml
    from indep_agent.topology import parse_topology

    written = read_yaml(path)
    topology = parse_topology(written, str(path))
    if time is not None and (topology.time is None or topology.time.field != time):
        written["time"] = time
    elif not sketch:
        return topology
    monitors = {name: settings | sketch for name, settings in written["monitors"].items()}
    return parse_topology(written | {"monitors": monitors}, str(path))


def _in_zone(topology: "Topology", zone: str | None) -> "Topology":
    """The topology with --time-zone as the zone of its time, whose clock the monitors then follow."""
    if zone is None or topology.time is None:
        return topology
    monitors = {name: monitor.model_copy() for name, monitor in topology.monitors.items()}
    for monitor in monitors.values():
        monitor._time_zone = zone
    time = topology.time.model_copy(update={"zone": zone})
    return topology.model_copy(update={"time": time, "monitors": monitors})


def _check_writable(target: Path, inputs: list[Path]) -> None:
    """Refuse an output that cannot be written before the scan, which may be long."""
    if target.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"{target} is an input of this scan. Choose another name to write to.")
    try:
        existed = target.exists()
        target.open("ab").close()
        if not existed:
            target.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None


def _report_rejections(run: "Scan", file: str) -> None:
    from indep_agent.terminal import printable

    if run.resent:
        print(f"Dropped {run.resent:,} change events that had come before.", file=sys.stderr)
    if not (total := run.rejected.total()):
        return
    examples = [printable(rejection.detail) for rejection in run.first_rejections]
    if not any(account.counted or account.filtered for account in run.accounts.values()):
        raise InputError(f"No record of {file} can be used. The first: {examples[0]}")
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in run.rejected.most_common())
    print(f"warning: left out {total:,} of {run.records:,} records ({reasons}):", file=sys.stderr)
    print(*(f"  {example}" for example in examples), sep="\n", file=sys.stderr)
    losers = {name: account for name, account in run.accounts.items() if account.lost}
    if len(run.accounts) > 1 or any(account.lost != total for account in losers.values()):
        for name, account in list(losers.items())[:_MONITORS_SHOWN]:
            fates = (
                f"lost {account.lost:,} rows, filtered {account.filtered:,} and counted {account.counted:,}"
            )
            print(printable(f"  The monitor {name} {fates}."), file=sys.stderr)
        if len(losers) > _MONITORS_SHOWN:
            print(f"  {len(losers) - _MONITORS_SHOWN:,} more monitors lost rows.", file=sys.stderr)
        if len(losers) < len(run.accounts):
            print("  The other monitors lost none.", file=sys.stderr)
