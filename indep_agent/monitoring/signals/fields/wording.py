"""The message of a `field` alert: which field, for which records, and how it moved."""

from typing import NamedTuple

import numpy as np

from indep_agent.monitoring.phrases import listed, percent, plain, quoted, rounded, share_of_records
from indep_agent.monitoring.record import Label
from indep_agent.monitoring.signals.fields.categories import BIN, BINS, Categories
from indep_agent.monitoring.signals.fields.evidence import Evidence
from indep_agent.monitoring.signals.fields.suspects import Cause
from indep_agent.sketches.fields import keys as key

# A given value says where the change is if it has this share of it, and if the change is this many times
# as strong there as among all records.
_HOLDS, _CONCENTRATED = 0.8, 1.25
# A median that has moved this many times is worth a sentence.
_RESCALED = 2
# A field is new if it was missing in this share of the records.
_ABSENT = 0.995


class Account(NamedTuple):
    """What happened to a field."""

    text: str
    # The share of the records that it touches.
    affected: float
    # The field's values that moved most, and the category of the records that it is about, if not all.
    values: tuple[Label, ...] = ()
    given: int | None = None


def account_of(cause: Cause, categories: Categories, evidence: Evidence, was: str) -> Account:
    """Say what happened. `was` is the word for the reference, such as "usually"."""
    swap, lost = evidence.swaps.get(cause.field), evidence.lost_ties[cause.field, cause.partners]
    # A wrong join leaves the field's own shares as they were, and loosens its ties all over.
    is_loosened = len(lost) and not swap and not (cause.rows == 0).any()
    is_mostly_lost = (lost > evidence.usual_ties[cause.field, cause.partners] / 2).any()
    has_total_move = evidence.is_total[cause.rows, cause.categories].any()
    if not len(cause.rows) or (is_loosened and (is_mostly_lost or not has_total_move)):
        account = _of_ties(cause, categories, evidence, was)
    else:
        account = _of_cells(cause, categories, evidence, was)
    if not swap:
        return account
    both, name = listed([_value(categories, at) for at in swap]), plain(categories.names[cause.field])
    swapped = f"{both} look swapped in {name}."
    return account._replace(text=f"{swapped} {account.text}", values=tuple(_labels(categories, list(swap))))


def _of_ties(cause: Cause, categories: Categories, evidence: Evidence, was: str) -> Account:
    partners = cause.partners[np.argsort(-evidence.lost_ties[cause.field, cause.partners], kind="stable")]
    name, names = plain(categories.names[cause.field]), [plain(categories.names[at]) for at in partners]
    usual, lost = (
        float(each[cause.field, partners[0]]) for each in (evidence.usual_ties, evidence.lost_ties)
    )
    tie = f"Its tie with {names[0]} is {max(usual - lost, 0):.2f}, {was} {usual:.2f}."
    return Account(f"{name} no longer goes with {listed(names, most=4)} as it did. {tie}", min(lost, 1))


def _of_cells(cause: Cause, categories: Categories, evidence: Evidence, was: str) -> Account:
    name, gains = plain(categories.names[cause.field]), evidence.gains[cause.rows, cause.categories]
    # The category that says most: the missing value, then one that is new, then one that has gone.
    is_missing = categories.kinds[cause.categories] == key.MISSING
    interest = np.abs(gains) * (1 + evidence.is_total[cause.rows, cause.categories]) * (1 + 2 * is_missing)
    best = int((interest * np.where(gains > 0, 1.5, 1)).round(9).argmax())
    category, sign = int(cause.categories[best]), float(np.sign(gains[best]))
    row = _where(categories, evidence, category, sign, int(cause.rows[best]))
    given = int(evidence.givens[row - 1]) if row else None
    among = "" if given is None else f" with {_condition(categories, given)}"
    now, usual, moves = evidence.now[row], evidence.usual[row], sign * evidence.gains[row]
    # Other values may have come or gone wholly too. Smaller moves are as likely to be noise.
    is_own = categories.fields == cause.field
    affected = max(float(moves[category]), float(moves[is_own & (moves > 0) & evidence.is_total[row]].sum()))

    def share(at: int) -> str:
        return f"{_state(categories, at)} in {share_of_records(now[at])}"

    values, sentences = [category], [f"{name} is {share(category)}{among}, {was} {percent(usual[category])}."]
    other = int(np.where(is_own, moves, 0).argmin())
    if is_missing[best] and evidence.usual[0, category] > _ABSENT:
        sentences = [f"{name} is a new field, in {share_of_records(1 - now[category])}{among}."]
    elif (
        not is_missing[best]
        and categories.kinds[other] != BIN
        and evidence.is_total[row, other]
        and -moves[other] > affected / 2
    ):
        sentences.append(f"It is {share(other)}, {was} {percent(usual[other])}.")
        values.append(other)
    if cause.new_name is not None:
        sentences.append(f"It looks renamed to {plain(categories.names[cause.new_name])}.")
    if categories.kinds[category] in (BIN, key.NUMBER) and (
        medians := categories.medians(cause.field, given)
    ):
        sentences += _rescaled(*medians, was)
    return Account(" ".join(sentences), min(affected, 1), tuple(_labels(categories, values)), given)


def _where(categories: Categories, evidence: Evidence, category: int, sign: float, fallback: int) -> int:
    """The row that says best which records a category's change is in. Row 0 is all of them."""
    gains, now, usual = (each[:, category] for each in (sign * evidence.gains, evidence.now, evidence.usual))
    # The part of the way to all, or to none, that the share has gone.
    strength = sign * (now - usual) / np.maximum(1 - usual if sign > 0 else usual, 1e-9)
    holds = (gains >= _HOLDS * max(gains[0], gains[fallback])) & (strength >= _CONCENTRATED * strength[0])
    if not holds[1:].any():
        return 0 if gains[0] >= gains[fallback] / 2 else fallback
    # Of givens that pick the same records, that of the field with more values says more.
    sizes = np.append(0, np.bincount(categories.fields)[evidence.given_fields[1:]])
    return int(np.lexsort((-sizes, -(strength * gains * holds).round(3)))[0])


def _condition(categories: Categories, category: int) -> str:
    """As in 'country "GB"', 'no country' or 'amount from 10 to 20'."""
    name = plain(categories.names[categories.fields[category]])
    return (
        f"no {name}"
        if categories.kinds[category] == key.MISSING
        else f"{name} {_value(categories, category)}"
    )


def _state(categories: Categories, category: int) -> str:
    return "missing" if categories.kinds[category] == key.MISSING else _value(categories, category)


def _value(categories: Categories, category: int) -> str:
    """A category in words that can follow "is"."""
    kind, payload = categories.kinds[category], int(key.payloads_of(categories.keys[category]))
    own = categories.fields == categories.fields[category]
    usual = np.bincount(categories.kinds[own], categories.usual.diagonal()[own], BIN + 1)
    if kind == key.LIST:
        return (
            "an empty list"
            if not payload
            else f"a list of {payload}{' or more' * (payload == key.LONG_LIST)}"
        )
    if kind == key.OBJECT:
        return "an object"
    if kind in (BIN, key.NUMBER):
        low, high = categories.number_range(category)
        is_unusual = usual[BIN] + usual[key.NUMBER] < usual[key.TEXT] + usual[key.BUCKET] + usual[key.BOOLEAN]
        if low == high or (low == 0 and 0 < high < 1e-100):
            return f"{'the number ' * bool(is_unusual)}{low:.10g}"
        if is_unusual:
            return "a number"
        if kind == BIN and payload in (0, BINS + 1):
            return f"at least {low:.4g}" if payload else f"at most {high:.4g}"
        return f"from {low:.4g} to {high:.4g}"
    label = None if categories.is_rare_text[category] else categories.label(category)
    is_unusual = usual[key.TEXT] + usual[key.BUCKET] < usual[BIN] + usual[key.NUMBER] + usual[key.BOOLEAN]
    if label is None:
        return (
            "text"
            if is_unusual
            else "a rare value"
            if categories.is_rare_text[category]
            else "one of a pooled group of values"
        )
    return label if kind == key.BOOLEAN else f"{'the text ' * bool(is_unusual)}{quoted(label)}"


def _labels(categories: Categories, values: list[int]) -> list[Label]:
    """The categories that are single values, as a record has them."""
    labels: list[Label] = []
    for category in values:
        if categories.kinds[category] == key.MISSING:
            labels.append(None)
        elif (
            categories.kinds[category] == key.NUMBER
            and len(set(bounds := categories.number_range(category))) == 1
        ):
            labels.append(f"{bounds[0]:.10g}")
        elif not categories.is_rare_text[category] and (label := categories.label(category)) is not None:
            labels.append(label)
    return labels


def _rescaled(now: float, usual: float, was: str) -> list[str]:
    if (
        now * usual <= 0
        or min(abs(now), abs(usual)) < 1e-100
        or (times := max(now / usual, usual / now)) < _RESCALED
    ):
        return []
    way = "larger" if abs(now) > abs(usual) else "smaller"
    return [f"Its median is {rounded(now)}, {was} {rounded(usual)}: about {rounded(times, 1)} times {way}."]
