"""`indep-agent produce`: send a file's rows to a topic."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from indep_agent.cli.broker_options import Broker, Config
from indep_agent.cli.file_options import with_file_options

if TYPE_CHECKING:
    from indep_agent.records.files import FileOptions


@with_file_options
def produce(
    file: Annotated[
        str,
        typer.Argument(metavar="FILE", help="Any file or directory that scan reads; - for standard input."),
    ],
    topic: Annotated[str, typer.Option(metavar="NAME", help="Created if it does not exist.")],
    broker: Broker = None,
    config: Config = None,
    *,
    file_options: "FileOptions",
) -> None:
    """Send a file's rows to a topic as JSON, in the file's order."""
    from indep_agent.records.files import open_table
    from indep_agent.settings import load_settings
    from indep_agent.streaming.tools.produce import send_table
    from indep_agent.terminal.progress import ProgressDisplay

    settings = load_settings(config, broker=broker)
    with open_table(file, file_options) as table, ProgressDisplay() as progress:
        sent = send_table(table, settings, topic, progress)
    if table.unreadable:
        print(f"warning: left out {table.unreadable:,} rows that cannot be read.", file=sys.stderr)
    print(f"Sent {sent:,} records to {topic}.")
