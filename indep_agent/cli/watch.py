"""`indep-agent watch`: from a topic's name to a running worker."""

import signal
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from indep_agent.cli import discovery_options, topic_options
from indep_agent.cli.broker_options import Broker, Config
from indep_agent.errors import InputError, printable


def watch(
    topic: Annotated[
        str, Argument(metavar="TOPIC", help="The topic to watch, or a pattern such as '^orders-.*'.")
    ],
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
    columns: discovery_options.Columns = None,
    codes: discovery_options.Codes = None,
    measurements: discovery_options.Measurements = None,
    time: discovery_options.Time = None,
    window: discovery_options.Window = None,
    time_format: Annotated[str | None, Option(metavar="FORMAT", help="Such as dmy or ms. Detected.")] = None,
    time_zone: Annotated[str | None, Option(metavar="ZONE", help="Of times that have no offset.")] = None,
    null: Annotated[
        list[str] | None, Option(metavar="TEXT", help="Text that means a missing value. Repeatable.")
    ] = None,
) -> None:
    """Work out what to watch in a topic or several, write it to NAME.yaml, and run it.

    If that file exists already, it is run as it stands.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))

    from indep_agent import discovery
    from indep_agent.discovery.patterns import survey_topics
    from indep_agent.discovery.proposal import name_for_topics
    from indep_agent.incidents.targets import targets_of
    from indep_agent.records.files import FileOptions
    from indep_agent.service import run_topology
    from indep_agent.settings import load_settings
    from indep_agent.streaming.kafka.cluster import Cluster
    from indep_agent.terminal.progress import ProgressDisplay
    from indep_agent.topology import load_topology
    from indep_agent.topology.topics import kafka_name, name_or_pattern

    name_or_pattern(topic)
    name = kafka_name(name or name_for_topics(topic))
    file = Path(f"{name}.yaml")
    settings = load_settings(config, broker=broker, port=port, notify=notify or None)
    targets_of(settings.notify)  # refuses a bad URL before the sampling, which may be long
    choices = discovery_options.choices_of(columns, codes, measurements, time, window)
    options = FileOptions(time_format=time_format, time_zone=time_zone, null_values=tuple(null or ()))
    if not file.exists():
        with ProgressDisplay(in_logs=True) as progress:
            surveys = survey_topics(
                Cluster(settings),
                topic,
                name,
                written_format=topic_options.parse_format(format),
                options=options,
                choices=choices,
                progress=progress,
            )
            proposal = discovery.propose(name, topic, surveys, progress=progress)
        discovery_options.tell(proposal.notes)
        proposal.write(file)
        print(f"Wrote {file}.", *map(printable, proposal.outcome), sep="\n", flush=True)
    elif not load_topology(file).reads(topic):
        raise InputError(f"{file} exists, and does not read the topic {topic!r}. Choose another --name.")
    else:
        print(f"Running {file} as it stands. Delete it to have the topic sampled again.")
    run_topology(file, settings, lambda address: print(f"The page is at {address}", flush=True), config)
