"""The names of topics, and patterns that stand for many."""

import re
from collections.abc import Iterable
from typing import Annotated

from pydantic import AfterValidator

from indep_agent.errors import InputError

_INTERNAL = re.compile(r"^__|-indep-(updates|changelog|incidents|silences)$")


def is_pattern(name: str) -> bool:
    """Whether an entry of `topics` is a pattern, which as in librdkafka it is if it starts with ^."""
    return name.startswith("^")


def matches(names: Iterable[str], topic: str) -> bool:
    """Whether one of these names or patterns stands for the topic. A pattern need not reach the end."""
    return any(name == topic or (is_pattern(name) and re.search(name, topic)) for name in names)


def pattern_takes(patterns: Iterable[str], topic: str, topology: str, output: str | None = None) -> bool:
    """Whether the patterns of the topology of this name take in a topic. `output` is its key of that name.

    They never take what the topology writes, or the internal topics of Kafka or of any topology.
    """
    written = [f"{topology}.{ending}" for ending in ("alerts", "incidents", "rejected")]
    written.append(output or f"{topology}.estimates")
    return topic not in written and not _INTERNAL.search(topic) and matches(patterns, topic)


def kafka_name(name: str) -> str:
    """The name, if Kafka allows it for a topic or a group."""
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name) or name in (".", ".."):
        raise InputError(f"{name!r} is not a Kafka name: use up to 249 letters, digits, '.', '_' and '-'.")
    return name


def name_or_pattern(name: str) -> str:
    """An entry of `topics` as it is, or an InputError if it is neither a name nor a pattern."""
    if not is_pattern(name):
        if "*" in name:
            raise InputError(
                rf"{name!r} is not a Kafka name. A pattern starts with ^, as '^orders\..*' does."
            )
        return kafka_name(name)
    if re.search(r"\[:\w+:]", name):
        raise InputError(f"the pattern {name!r} has a POSIX class. Write a range, such as [0-9].")
    try:
        re.compile(name)
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"the pattern {name!r} is not a regular expression: {error}.") from None
    return name


KafkaName = Annotated[str, AfterValidator(kafka_name)]
TopicName = Annotated[str, AfterValidator(name_or_pattern)]
