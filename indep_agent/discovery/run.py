"""A discovery from start to end: a table in, and the ties between its columns out."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from indep_agent.discovery.ranking import Finding, count_combinations, rank
from indep_agent.discovery.sample import labels_of
from indep_agent.discovery.sources import sample_file, sample_topic
from indep_agent.discovery.survey import Choices, Survey, find_restatements, survey
from indep_agent.errors import InputError
from indep_agent.monitoring.unit_trial import UnitTrial, likely_units
from indep_agent.progress import Progress, no_progress
from indep_agent.scanning import FileTable

if TYPE_CHECKING:
    # Discovery over a file does without the Kafka client.
    from indep_agent.streaming.history.table import TopicTable

_TRIED_FOR_UNITS = 5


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

    With `order` 3, triples are ranked too. With a `target` among the choices, only its pairs are. Raises
    InputError if there are too many combinations, or none.
    """
    choices = choices or Choices()
    if choices.roles and order > 2:
        raise InputError("--order 3 cannot go with --target, --given or --unit.")
    if choices.target is not None and choices.target in (choices.given, choices.unit):
        raise InputError(f"{choices.target!r} cannot be the target and also --given or --unit.")
    # The pairs of a target grow only as the columns do.
    check_width = partial(count_combinations, order=1 if choices.target else order)
    if isinstance(table, FileTable):
        sample = sample_file(table, choices.wanted, progress, check_width)
    else:
        sample = sample_topic(table, choices.wanted, progress)
    try:
        check_width(len(choices.columns or sample.names))
    except InputError:
        sample = sample.without_wide_objects()
        check_width(len(choices.columns or sample.names))
    found = survey(sample, choices, progress)
    if choices.target is not None and choices.target not in found.columns:
        why = found.left_out.get(choices.target, "unreadable")
        raise InputError(f"The target {choices.target!r} has no ties to rank: it is {why}.")
    if len(found.columns) < 2:
        refusal = "There is nothing to compare: that takes two columns whose values vary and repeat."
        raise InputError("\n  ".join([refusal, *found.notes()]))
    if choices.target is None:
        if choices.columns is None:
            find_restatements(found, progress)
        findings = rank(
            found.columns, found.bins, order, progress, found.is_restated, given=found.given, unit=found.unit
        )
    else:
        # A column that restates the target is a leak, and so is what the user most needs to see.
        findings = rank(
            found.columns,
            found.bins,
            order,
            progress,
            target=choices.target,
            given=found.given,
            unit=found.unit,
        )
        found.doubts += _doubts_about_units(found, findings) if choices.unit is None else []
    return Discovery(found, findings)


def _doubts_about_units(found: Survey, findings: list[Finding]) -> list[str]:
    """A warning if one of the leading ties needs `--unit`."""
    given = [] if found.given is None else [found.given]
    for name in likely_units(found.sample.names):
        candidate = labels_of(found.sample.rows, name)
        for finding in findings[:_TRIED_FOR_UNITS]:
            if name not in (*finding.columns, found.choices.given):
                trial = UnitTrial(name, 2, has_given=bool(given))
                trial.add([*(found.columns[each] for each in finding.columns), *given], candidate)
                if warning := trial.warning():
                    return [warning]
    return []
