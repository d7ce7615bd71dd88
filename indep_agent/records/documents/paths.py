"""What a dotted name means, and which names some documents have. Paths are followed here and nowhere else."""

import heapq
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from indep_agent.data.record_fields import (
    IS_A_MAP,
    MAX_FIELDS,
    MAX_KEYS,
    TOO_MANY,
    fixed_marks,
    priority,
    select_fields,
)
from indep_agent.records.documents.extended_json import WRAPPER_KEYS, without_wrapper
from indep_agent.records.documents.values import Interleaved, RowValues, TableRows, no_values
from indep_agent.topology.column import MAX_NAME_PARTS

# Names for what lies outside a record's value.
KEY, HEADERS, ENVELOPE, TOPIC, PARTITION = "$key", "$headers", "$envelope", "$topic", "$partition"
RESERVED = (KEY, HEADERS, ENVELOPE, TOPIC, PARTITION)

# The most fields to look for when no monitor sets the limit: for `discover`, or to suggest a name.
MANY_FIELDS = 2000
_MAX_FOUND_NAME = 200
_UNNAMED = {"(unnamed)": "a key is blank or is not valid text, or its name would be too long"}
_has_surrogate = re.compile("[\ud800-\udfff]").search


def splits(name: str) -> list[tuple[str, str]]:
    """Each way to read a name as a key and a name inside it, the longest key first."""
    return [(name[:at], name[at + 1 :]) for at in range(len(name) - 2, 0, -1) if name[at] == "."]


def top_keys(names: Iterable[str]) -> set[str]:
    """Every top-level key under which one of these names may be found."""
    return {key for name in names for key in (name, *(key for key, _ in splits(name)))}


def is_within(name: str, *outer: str) -> bool:
    """Whether a name is one of `outer`, or something inside one."""
    return any(name == each or name.startswith(each + ".") for each in outer)


def find(documents: RowValues, name: str) -> RowValues:
    """The value of a dotted name in each document. A key that holds the dot wins over a nested one."""
    return _find(documents, name) or no_values(documents.size)


def _find(documents: RowValues, name: str) -> RowValues | None:
    found = documents.child(name)
    for key, rest in splits(name):
        if (inner := documents.child(key)) and (nested := _find(inner, rest)):
            found = first_present(found, nested)
    return found


def first_present(first: RowValues | None, second: RowValues) -> RowValues:
    """In each row the first value, or the second if it has none."""
    if first is None or not (has_first := first.present()).any():
        return second
    if has_first.all():
        return first
    return Interleaved([first, second], np.arange(first.size) + first.size * ~has_first)


class FoundFields(NamedTuple):
    """The values of each field that was found, and why anything else was left out."""

    values: dict[str, RowValues]
    left_out: dict[str, str]


def find_all(
    documents: RowValues, skip: Collection[str] = (), limit: int = MAX_FIELDS, name: str = ""
) -> FoundFields:
    """Every field of some documents, by its dotted name and in their own order.

    `name` is that of the documents themselves, if they are the elements of a list.

    Objects are taken apart, packed ones too. Lists are not. Names are visited in the order in which
    `select_fields` ranks them, until `limit` of them have had a value, and a map is never entered. So the
    work is bounded, however many keys the documents have.
    """
    found: dict[str, RowValues] = {}
    left_out: dict[str, str] = {}
    places: dict[str, tuple[int, ...]] = {}
    # Objects and null fields are visited too, though they do not count towards the limit.
    most_visits, filled = 4 * limit, 0
    # For each name: its priority, the place of each of its keys in their object, its parent, and its key.
    waiting: list[tuple[Any, tuple[int, ...], RowValues, str]] = [(priority(name), (), documents, "")]
    for _ in range(most_visits):
        if not waiting or filled == limit:
            break
        (*_, name), place, parent, key = heapq.heappop(waiting)
        values, keys = opened((parent.child(key) or no_values(parent.size)) if key else parent)
        if dict in values.classes and name.count(".") + 1 < MAX_NAME_PARTS:
            prefix, objects = f"{name}." if name else "", values
            if values.classes != {dict} or not keys:
                # The field is an object in some rows, and has a value of its own in the others.
                objects = values.mapped(lambda value: value if type(value) is dict else None)
                values = values.mapped(lambda value: None if type(value) is dict else value)
            for number, key in enumerate(_keys_to_follow(prefix, objects, keys, skip, left_out, most_visits)):
                heapq.heappush(waiting, (priority(prefix + key), (*place, number), objects, key))
            if objects is values:
                continue
        if name:
            filled += bool(values.classes) and name not in found
            found[name], places[name] = first_present(found.get(name), values), place
    left_out |= {name: TOO_MANY for (*_, name), *_ in waiting}
    in_order = {name: found[name] for name in sorted(found, key=places.__getitem__)}
    return FoundFields(in_order, select_fields((), left_out)[1])


def opened(values: RowValues) -> tuple[RowValues, Collection[Any]]:
    """The values as they are once unpacked, and the keys of the objects among them."""
    values = values.unpacked()
    keys = values.keys()
    if any(key in keys for key in WRAPPER_KEYS):
        values = values.mapped(without_wrapper)
        keys = values.keys()
    return values, keys


def _keys_to_follow(
    prefix: str,
    objects: RowValues,
    keys: Collection[Any],
    skip: Collection[str],
    left_out: dict[str, str],
    limit: int,
) -> list[str]:
    """Those of an object's keys that may be fields, or lead to some. Adds the rest to `left_out`."""
    common = objects.common_keys() if len(keys) > MAX_KEYS else ()
    if prefix and len(keys) > max(MAX_KEYS, 2 * len(common)):
        left_out[prefix[:-1]] = IS_A_MAP
        return []
    names = [prefix + key for key in map(str, keys) if key.strip()]
    if len(names := list(filter(_is_a_name, names))) < len(keys):
        left_out |= _UNNAMED
    best = heapq.nsmallest(2 * limit, names, key=priority)
    wanted = [own for own in best if not is_within(own, *skip, *RESERVED)]
    marks = fixed_marks(
        wanted, None if isinstance(objects, TableRows) else [f"{prefix}{key}" for key in common]
    )
    kept, reasons = select_fields(wanted, marks, limit)
    left_out |= reasons
    return [own.removeprefix(prefix) for own in filter(set(kept).__contains__, names)]


def _is_a_name(name: str) -> bool:
    return len(name) <= _MAX_FOUND_NAME and name.count(".") < MAX_NAME_PARTS and not _has_surrogate(name)
