"""The flags of the commands that read a topic's history."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from indep_agent.errors import InputError

if TYPE_CHECKING:
    from indep_agent.records.files import FileOptions
    from indep_agent.streaming.history.table import TopicTable

Topic = Annotated[
    str | None, Option("--topic", metavar="TOPIC", help="Read this topic's history, not a file.")
]
Since = Annotated[
    str | None, Option("--since", metavar="7d", help="Only records with a Kafka timestamp since then.")
]
Format = Annotated[
    str | None,
    Option(
        "--format",
        metavar="F",
        help="The topic's format, as in a topology: json, avro, debezium... Detected.",
    ),
]


def check_source(file: object, topic: str | None, **of_a_topic: object) -> None:
    """Refuse a call that names both a file and a topic, or neither, or gives a file a topic's flags."""
    if bool(file) == (topic is not None):
        raise InputError("Give either a FILE or --topic TOPIC.")
    for flag, value in of_a_topic.items():
        if file and value is not None:
            raise InputError(f"--{flag} goes with --topic, not with a file.")


def parse_format(written: str | None) -> Any:
    """`--format`: a name, or the mapping that a topology would have."""
    import msgspec

    if written is None or not written.lstrip().startswith("{"):
        return written
    try:
        return msgspec.yaml.decode(written, type=dict[str, Any])
    except msgspec.DecodeError:
        raise InputError(
            "--format: write a name, or a mapping such as '{type: delimited, fields: [a, b]}'."
        ) from None


def open_topic(
    topic: str,
    broker: str | None,
    config: Path | None,
    since: str | None,
    format: str | None,
    options: "FileOptions",
) -> "TopicTable":
    """The table that these flags name."""
    from indep_agent.settings import load_settings
    from indep_agent.streaming.history.reader import TopicHistory, parse_since
    from indep_agent.streaming.history.table import TopicTable
    from indep_agent.streaming.kafka.cluster import Cluster

    start = None if since is None else parse_since(since)
    history = TopicHistory(Cluster(load_settings(config, broker=broker)), topic, start)
    return TopicTable(history, parse_format(format), options)
