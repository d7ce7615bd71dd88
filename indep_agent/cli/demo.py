"""`indep-agent demo`: stream generated payments, or a file, through an embedded broker and a worker."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from indep_agent.cli.file_options import with_file_options
from indep_agent.errors import InputError

if TYPE_CHECKING:
    from indep_agent.records.files import FileOptions


@with_file_options
def demo(
    replay: Annotated[str | None, Option(metavar="FILE", help="Stream this file, in time order.")] = None,
    topology: Annotated[Path | None, Option(metavar="T.yaml", help="What to watch in the file.")] = None,
    seconds: Annotated[int | None, Option(metavar="N", min=1, help="Stop after streaming this long.")] = None,
    port: Annotated[
        int | None,
        Option(metavar="P", min=0, max=65535, help="For the page. [default: 6066, or any free one]"),
    ] = None,
    *,
    file_options: "FileOptions",
) -> None:
    """Watch a stream of payments go wrong, with no Kafka to set up."""
    if (replay is None) != (topology is None):
        raise InputError("--replay and --topology go together. Leave both out for a generated stream.")

    from indep_agent.demo.run import Demo, generated_stream, replayed_stream

    if replay is None or topology is None:
        stream = generated_stream(seconds)
    else:
        stream = replayed_stream(replay, file_options, topology, seconds)
    Demo(stream).run(seconds, port)
