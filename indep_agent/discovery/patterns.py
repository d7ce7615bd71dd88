"""Surveys a topic, or the topics that a pattern matches, for one topology that reads them all."""

from dataclasses import replace
from typing import Any

from indep_agent.discovery.sample import MAX_ROWS
from indep_agent.discovery.sources import sample_topic
from indep_agent.discovery.survey import Choices, Survey, survey
from indep_agent.errors import InputError
from indep_agent.progress import Progress, no_progress
from indep_agent.records.files import FileOptions
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.history.table import TopicTable
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.topology.topics import is_pattern, pattern_takes
from indep_agent.units import parse_duration

MOST_TOPICS_SAMPLED = 20


def survey_topics(
    cluster: Cluster,
    topics: str,
    topology_name: str,
    *,
    written_format: Any = None,
    options: FileOptions | None = None,
    choices: Choices | None = None,
    progress: Progress = no_progress,
) -> dict[str, Survey]:
    """A survey of each topic that the name or pattern `topics` stands for, or of the largest of many.

    A topology has one format and one time, so the surveys agree on those, and on the window. Where the topics
    have no time field in common, they follow their Kafka timestamps. Different formats are an InputError.
    """
    choices = choices or Choices()
    progress(f"Looking up {topics}", None)
    histories = (
        _matching(cluster, topics, topology_name) if is_pattern(topics) else [TopicHistory(cluster, topics)]
    )
    largest = sorted(histories, key=lambda history: -history.size)[:MOST_TOPICS_SAMPLED]
    surveys: dict[str, Survey] = {}
    for history in sorted(largest, key=lambda history: history.topic):
        try:
            table = TopicTable(history, written_format, options)
            sample = sample_topic(table, choices.wanted, progress, MAX_ROWS // len(largest))
            surveys[history.topic] = survey(sample, choices, progress)
        except InputError as error:
            raise InputError(f"{history.topic}: {error}") if is_pattern(topics) else error from None
    _require_one_format(surveys)
    if len({found.clock for found in surveys.values()}) > 1:
        if choices.time:
            raise InputError(f"The topics write {choices.time!r} in different ways. Give --time-format.")
        choices = replace(choices, kafka_time=True)
        surveys = {topic: survey(found.sample, choices, progress) for topic, found in surveys.items()}
    windows = sorted((found.window for found in surveys.values()), key=parse_duration)
    window = windows[len(windows) // 2]
    for found in surveys.values():
        found.window = window
    if len(histories) > len(largest):
        note = (
            f"It is one of the {len(largest)} largest of {len(histories):,} topics, and only those were read."
        )
        next(iter(surveys.values())).sample.notes.insert(0, note)
    return surveys


def _matching(cluster: Cluster, pattern: str, topology_name: str) -> list[TopicHistory]:
    """The topics with records that a worker would read for this pattern."""
    names = [topic for topic in cluster.topic_names() if pattern_takes([pattern], topic, topology_name)]
    if not names:
        raise InputError(f"Kafka at {cluster.settings.broker} has no topic that matches {pattern}.")
    if not (filled := [history for topic in names if (history := TopicHistory(cluster, topic)).size]):
        raise InputError(f"The topics that match {pattern} are empty. Try again once one holds some records.")
    return filled


def _require_one_format(surveys: dict[str, Survey]) -> None:
    examples = {(found.sample.format, found.sample.each): topic for topic, found in surveys.items()}
    if len(examples) > 1:
        kinds = (
            f"{topic} is {' with '.join(filter(None, (f.type, f.envelope, each and f'a batch in {each}')))}"
            for (f, each), topic in examples.items()
        )
        raise InputError(
            f"A topology reads one format, and these topics differ: {', '.join(kinds)}. "
            "Watch each kind with a pattern of its own."
        )
