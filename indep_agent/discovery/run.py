"""A discovery from start to end: a table in, and the ties between its columns out."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from indep_agent.discovery.ranking import Finding, count_combinations, rank
from indep_agent.discovery.sources import sample_file, sample_topic
from indep_agent.discovery.survey import Choices, Survey, find_restatements, survey
from indep_agent.errors import InputError
from indep_agent.progress import Progress, no_progress
from indep_agent.scanning import FileTable

if TYPE_CHECKING:
    # Discovery over a file does without the Kafka client.
    from indep_agent.streaming.history.table import TopicTable


@dataclass(frozen=True)
class Discovery:
    """What was found in a table."""

    survey: Survey
    # Every pair, and at order 3 the triples that are tied beyond their pairs. The strongest come first.
    findings: list[Finding]

    @property
    def triples(self) -> dict[tuple[str, ...], float]:
        """The triples that are findings of their own, with their scores."""
        found = (each for each in self.findings if each.beyond_pairs and not each.restated)
        return {each.columns: each.score for each in found}


def discover(
    table: "FileTable | TopicTable",
    choices: Choices | None = None,
    order: int = 2,
    progress: Progress = no_progress,
) -> Discovery:
    """Sample a table, work out how to read each column, and rank the pairs of columns by their tie.

        closest = discover(FileTable(["flights.csv"])).findings[0].columns

    With `order` 3, triples are ranked too. Raises InputError if there are too many combinations, or none.
    """
    choices, check_width = choices or Choices(), partial(count_combinations, order=order)
    if isinstance(table, FileTable):
        sample = sample_file(table, choices.wanted, progress, check_width)
    else:
        sample = sample_topic(table, choices.wanted, progress)
    check_width(len(choices.columns or sample.names))
    found = survey(sample, choices, progress)
    if len(found.columns) < 2:
        refusal = "There is nothing to compare: that takes two columns whose values vary and repeat."
        raise InputError("\n  ".join([refusal, *found.notes()]))
    if choices.columns is None:
        find_restatements(found, progress)
    return Discovery(found, rank(found.columns, found.bins, order, progress, found.is_restated))
