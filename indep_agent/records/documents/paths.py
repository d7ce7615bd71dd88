"""What a dotted name means, and which names some documents have. Paths are followed here and nowhere else."""

import heapq
import re
from collections.abc import Collection, Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.data.record_fields import (
    IS_A_MAP,
    MAX_FIELDS,
    MAX_KEYS,
    TOO_MANY,
    priority,
    select_fields,
)
from indep_agent.records.documents.extended_json import WRAPPER_KEYS, without_wrapper
from indep_agent.records.documents.shapes import unpack
from indep_agent.records.documents.values import Interleaved, PythonValues, RowValues, no_values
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
            found = _first_present(found, nested)
    return found


def _first_present(first: RowValues | None, second: RowValues) -> RowValues:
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
            for number, key in enumerate(_keys_to_follow(prefix, keys, skip, left_out, most_visits)):
                heapq.heappush(waiting, (priority(prefix + key), (*place, number), objects, key))
            if objects is values:
                continue
        if name:
            filled += bool(values.classes) and name not in found
            found[name], places[name] = _first_present(found.get(name), values), place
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
    prefix: str, keys: Collection[Any], skip: Collection[str], left_out: dict[str, str], limit: int
) -> list[str]:
    """Those of an object's keys that may be fields, or lead to some. Adds the rest to `left_out`."""
    if prefix and len(keys) > MAX_KEYS:
        left_out[prefix[:-1]] = IS_A_MAP
        return []
    names = [prefix + key for key in map(str, keys) if key.strip()]
    if len(names := list(filter(_is_a_name, names))) < len(keys):
        left_out |= _UNNAMED
    best = heapq.nsmallest(2 * limit, names, key=priority)
    kept, reasons = select_fields((own for own in best if not is_within(own, *skip, *RESERVED)), limit=limit)
    left_out |= reasons
    return [own.removeprefix(prefix) for own in filter(set(kept).__contains__, names)]


def _is_a_name(name: str) -> bool:
    return len(name) <= _MAX_FOUND_NAME and name.count(".") < MAX_NAME_PARTS and not _has_surrogate(name)


def names_in(documents: list[Any], *, through_lists: bool = False) -> list[str]:
    """The names of the fields of some documents. `through_lists` adds those inside their lists."""
    fields = find_all(PythonValues(documents), limit=MANY_FIELDS).values
    lists = [name for name, values in fields.items() if through_lists and list in values.classes]
    inside = (find_all(elements_of(fields[name])[0], name=name).values for name in lists)
    return list(dict.fromkeys(chain(fields, *inside)))


class BrokenList(str):
    """A text that starts as a list or an object does, but is not JSON. It stands for all of its elements."""


def elements_of(lists: RowValues) -> tuple[RowValues, Ints]:
    """The elements of all the lists, and for each the row of the list that it is in."""
    each = [value if type(value) is list else _as_list(value) for value in lists.items]
    sizes = np.fromiter(map(len, each), np.int64, len(each))
    return PythonValues(list(chain.from_iterable(each))), np.repeat(np.arange(len(each)), sizes)


def _as_list(value: Any) -> list[Any]:
    """A lone value is a list of one, as converters from XML write it."""
    if value is None or (type(value) in (str, bytes) and not value.strip()):
        return []
    if type(inner := unpack(value)) is list:
        return inner
    if type(inner) is str and inner.lstrip().startswith(("[", "{")):
        return [BrokenList(inner)]
    return [value]
