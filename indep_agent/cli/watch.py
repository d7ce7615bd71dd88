"""`indep-agent watch`: from a topic's name to a running worker."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from indep_agent.cli import discovery_options as shared
from indep_agent.cli import topic_options
from indep_agent.cli.broker_options import Broker, Config
from indep_agent.errors import InputError

if TYPE_CHECKING:
    from indep_agent.discovery.survey import Choices
    from indep_agent.streaming.history.table import TopicTable


def watch(
    topic: Annotated[str, Argument(metavar="TOPIC", help="The topic to watch.")],
    broker: Broker = None,
    config: Config = None,
    name: Annotated[
        str | None,
        Option("--name", metavar="NAME", help="Of the topology and its file. [default: TOPIC-watch]"),
    ] = None,
    port: Annotated[
        int | None, Option(metavar="P", help="For the page; 0 picks one. [default: 6066]")
    ] = None,
    format: topic_options.Format = None,
    notify: Annotated[
        list[str] | None, Option(metavar="URL", help="Tell this webhook or service of incidents. Repeatable.")
    ] = None,
    columns: shared.Columns = None,
    codes: shared.Codes = None,
    measurements: shared.Measurements = None,
    time: shared.Time = None,
    window: shared.Window = None,
    time_format: Annotated[str | None, Option(metavar="FORMAT", help="Such as dmy or ms. Detected.")] = None,
    time_zone: Annotated[str | None, Option(metavar="ZONE", help="Of times that have no offset.")] = None,
    null: Annotated[
        list[str] | None, Option(metavar="TEXT", help="Text that means a missing value. Repeatable.")
    ] = None,
) -> None:
    """Work out what to watch in a topic, write it to NAME.yaml, and run it.

    If that file exists already, it is run as it stands.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))

    from indep_agent.incidents.targets import targets_of
    from indep_agent.records.files import FileOptions
    from indep_agent.service import run_topology
    from indep_agent.settings import load_settings
    from indep_agent.topology import load_topology
    from indep_agent.topology.topics import kafka_name

    name = kafka_name(name or shared.name_for_topic(kafka_name(topic)))
    file = Path(f"{name}.yaml")
    settings = load_settings(config, broker=broker, port=port, notify=notify or None)
    targets_of(settings.notify)
    choices = shared.choices_of(columns, codes, measurements, time, window)
    options = FileOptions(time_format=time_format, time_zone=time_zone, null_values=tuple(null or ()))
    if not file.exists():
        _write(file, name, topic_options.open_topic(topic, broker, config, None, format, options), choices)
    elif not load_topology(file).reads(topic):
        raise InputError(f"{file} exists, and does not read the topic {topic!r}. Choose another --name.")
    else:
        print(f"Running {file} as it stands. Delete it to have the topic sampled again.")
    run_topology(file, settings, lambda address: print(f"The page is at {address}", flush=True))


def _write(file: Path, name: str, table: "TopicTable", choices: "Choices") -> None:
    from indep_agent.discovery.ranking import count_combinations
    from indep_agent.discovery.survey import survey
    from indep_agent.terminal import printable

    source = shared.sample_topic(table, choices)
    count_combinations(len(choices.columns or source.sample.names), 2)
    found = survey(source, choices)
    shared.tell(found.notes())
    shared.require_two_columns(found)
    outcome = shared.write_topology(file, name, table.name, found, {})
    print(f"Wrote {file}.", *map(printable, outcome), sep="\n", flush=True)
