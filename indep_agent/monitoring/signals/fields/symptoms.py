"""The values by which to recognise the records behind a `field` alert."""

import math

import numpy as np

from indep_agent.data.record_fields import ValueType
from indep_agent.monitoring.record import Symptom, ValueTest
from indep_agent.monitoring.signals.fields.categories import BIN, Categories
from indep_agent.monitoring.signals.fields.evidence import Evidence
from indep_agent.monitoring.symptoms import surest_symptoms
from indep_agent.sketches.fields import keys as key

# A number is counted by its leading 12 digits, so its range has to be this much wider than its key.
_ROUNDING = 1e-11
# Of the labels in one test. An alert is stored while it fires.
_MOST_CHARACTERS = 2_000


def symptoms_of(
    field: int, categories: Categories, evidence: Evidence, records: float
) -> tuple[Symptom, ...]:
    """The field's categories that have grown, among all records or those with one value of another field."""
    own = np.flatnonzero(categories.fields == field)
    gains, is_total = evidence.gains[:, own], evidence.is_total[:, own]
    observed = evidence.now[:, own] * evidence.given_shares * (gains > 0)
    usual_givens = np.append(1, categories.usual.diagonal()[evidence.givens])[:, None]
    # A cell must have grown both among the records with its given value, and among all.
    expected = evidence.usual[:, own] * np.maximum(evidence.given_shares, usual_givens)
    if (is_total[0] & (gains[0] <= -np.abs(gains[0]).max() / 2)).any():
        # When the records with one value stop coming, the other values' shares grow and nothing touched them.
        observed = observed * is_total

    def tests_of(at: int) -> list[ValueTest | None]:
        row, column = divmod(at, len(own))
        return [_test_of(categories, int(each)) for each in (own[column], *evidence.givens[:row][-1:])]

    return surest_symptoms(observed.ravel() * records, expected.ravel() * records, tests_of)


def _test_of(categories: Categories, category: int) -> ValueTest | None:
    """None for a bucket of pooled text, unless one value fills most of it."""
    field, kind = categories.fields[category], int(categories.kinds[category])
    name = categories.names[field]
    if kind in (BIN, key.NUMBER):
        low, high = categories.number_range(category)
        bounds = low, high + max(abs(high) * _ROUNDING, math.ulp(0))
        at_least, below = (bound if math.isfinite(bound) else None for bound in bounds)
        return ValueTest(name, "number", at_least=at_least, below=below)
    if kind == key.LIST:
        length = int(key.payloads_of(categories.keys[category]))
        return ValueTest(name, "list", at_least=length, below=length + 1 if length < key.LONG_LIST else None)
    if categories.is_rare_text[category]:
        common = np.flatnonzero((categories.fields == field) & (categories.kinds == key.TEXT))
        others = tuple(filter(None, map(categories.label, common.tolist())))
        return (
            ValueTest(name, "text", other_than=others) if sum(map(len, others)) <= _MOST_CHARACTERS else None
        )
    if kind in (key.MISSING, key.OBJECT):
        return ValueTest(name, ValueType(kind).name.lower())
    label = categories.label(category)
    return None if label is None else ValueTest(name, "boolean" if kind == key.BOOLEAN else "text", label)
