"""`indep-agent scan`: measure files, or a topic's history, as a worker would."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

from typer import Argument, Exit, Option

from indep_agent.cli import discovery_options, topic_options
from indep_agent.cli.broker_options import Broker, Config
from indep_agent.cli.file_options import check_writable, split_names, with_file_options
from indep_agent.errors import InputError, printable

if TYPE_CHECKING:
    from indep_agent.records.files import FileOptions
    from indep_agent.scanning import ScanResult, Table
    from indep_agent.topology import Plan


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
    topic: topic_options.Topic = None,
    broker: Broker = None,
    config: Config = None,
    since: topic_options.Since = None,
    format: topic_options.Format = None,
    topology: Annotated[Path | None, Option(metavar="T.yaml", help="Run this topology's monitors.")] = None,
    columns: Annotated[
        list[str] | None, Option(metavar="A,B", help="Columns to measure. May be repeated.")
    ] = None,
    given: discovery_options.Given = None,
    unit: discovery_options.Unit = None,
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
    examples: Annotated[
        int, Option(metavar="N", min=0, help="Also show up to N records that each incident touched.")
    ] = 0,
    fail_on_alert: Annotated[
        bool, Option("--fail-on-alert", help="Exit with status 1 if any alert fires.")
    ] = False,
    html: Annotated[Path | None, Option(metavar="FILE", help="Also write the page, as one file.")] = None,
    *,
    file_options: "FileOptions",
) -> None:
    """Measure files, or the history of a topic."""
    from msgspec.json import Encoder

    from indep_agent import scanning, terminal
    from indep_agent.scanning.tables import is_pipe
    from indep_agent.terminal.progress import ProgressDisplay

    topic_options.check_source(files, topic, broker=broker, since=since, format=format)
    sketch = _given(given=given, unit=unit, estimator=estimator, memory=memory, seed=seed)
    if topology is not None:
        if clash := _given(columns=columns, weight=weight, window=window, slide=slide):
            raise InputError(f"--{next(iter(clash))} cannot go with --topology. Set it in {topology}.")
        plan: Plan = scanning.plan_of_file(topology, time=time, monitor_keys=sketch)
    elif not columns:
        raise InputError(
            "Say what to measure: --columns a,b or --topology T.yaml. `discover` can suggest columns."
        )
    # A topic's windows can follow its Kafka timestamps, so there --window alone will do.
    elif (time is None) != (window is None) and (time is not None or topic is None):
        raise InputError("--time and --window go together, as in --time created_at --window 7d.")
    else:
        keys = _given(window=window, slide=slide) | sketch
        plan = scanning.plan_of_columns(
            map(split_names, columns), time=time, weight=weight, monitor_keys=keys
        )
    for target in filter(None, (alerts, incidents, html)):
        check_writable(target, [*map(Path, files or ()), *filter(None, [topology]), *plan.reference_files()])
    if examples and any(map(is_pipe, files or ())):
        raise InputError("--examples reads the records twice, which a pipe cannot give. Save them to a file.")
    if topic is None:
        table: scanning.Table = scanning.FileTable(files or (), file_options)
    else:
        table = topic_options.open_topic(topic, broker, config, since, format, file_options)

    encoder = Encoder()
    with ProgressDisplay() as progress:

        def print_record(record: object) -> None:
            progress.hide()
            sys.stdout.buffer.write(encoder.encode(record) + b"\n")

        notes = []
        if plan.reference_files():
            from indep_agent.comparing import read_references

            notes = read_references(plan, table, progress)
        # Unless the page needs them, JSON estimates are printed as they come and take no memory.
        result = scanning.scan(table, plan, progress, print_record if json and not html else None)

    if json:
        sys.stdout.buffer.write(encoder.encode_lines(result.estimates))
    else:
        terminal.print_report(result.estimates, result.alerts, result.incidents)
    if examples:
        _print_examples(table, result, examples, sys.stderr if json else sys.stdout)
    if result.repeated_events:
        notes.append(f"Dropped {result.repeated_events:,} change events that had come before.")
    terminal.print_remarks(notes, result.warnings)
    if alerts:
        alerts.write_bytes(encoder.encode_lines(result.alerts))
    if incidents:
        incidents.write_bytes(encoder.encode_lines(result.incidents))
    if html:
        from indep_agent.web.report import write_report

        write_report(html, result.plan, result.estimates, result.alerts, result.incidents)
        print(f"Wrote {html}", file=sys.stderr)
    if fail_on_alert and result.alerts:
        raise Exit(1)


def _print_examples(table: "Table", result: "ScanResult", limit: int, output: TextIO) -> None:
    from indep_agent.incidents.wording import subject_of
    from indep_agent.scanning.examples import examples_of
    from indep_agent.terminal import window

    starts = {event.id: event for event in result.incidents if event.status == "firing"}
    for key, finder in examples_of(table, result, limit).items():
        print(
            f"\nIncident on {printable(subject_of(starts[key]))}, {window(starts[key])}. {finder.remark()}",
            file=output,
        )
        for place, value in finder.examples():
            where = ", ".join(f"{name} {part}" for name, part in place.items())
            print(printable(f"  {where}: {' '.join(map(str.strip, value.splitlines()))}"), file=output)


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}
