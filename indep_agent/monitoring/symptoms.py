"""Chooses an alert's symptoms: the kinds of record that are surest to have been touched by the change.

Monitors keep counts and no records. So an alert says how to recognise its records, and `scanning.examples`
finds them in the topic or the file.
"""

from collections.abc import Callable, Sequence

import numpy as np

from indep_agent.data.columns import Floats
from indep_agent.monitoring.record import Label, Symptom, ValueTest

_MOST_SYMPTOMS = 6
_LEAST_PRECISION = 0.25
# Three standard errors, on the scale of a count's square root. The best of many cells is partly luck.
_CHANCE = 1.5


def surest_symptoms(
    observed: Floats, expected: Floats, tests_of: Callable[[int], Sequence[ValueTest | None]]
) -> tuple[Symptom, ...]:
    """Of some kinds of record, those whose count is furthest above what is expected, as a ratio.

    `tests_of` describes the kind at one place of the arrays, with a None if it cannot be described.
    """
    by_chance = (np.sqrt(np.maximum(expected, 0)) + _CHANCE) ** 2
    precisions = (1 - by_chance / np.maximum(observed, 1)).round(3)
    symptoms: list[Symptom] = []
    for at in np.argsort(-precisions, kind="stable").tolist():
        if precisions[at] < _LEAST_PRECISION or len(symptoms) == _MOST_SYMPTOMS:
            break
        if all(tests := tests_of(at)):
            symptoms.append(Symptom(tuple(filter(None, tests)), float(precisions[at])))
    return tuple(symptoms)


def is_label(column: str, label: Label) -> ValueTest:
    """The test that a monitor's column has this label."""
    return ValueTest(column, "missing") if label is None else ValueTest(column, label=label)


def is_not_label(column: str, label: Label) -> ValueTest:
    """The test that a monitor's column has any other label."""
    return ValueTest(column, "text") if label is None else ValueTest(column, other_than=(label,))
