"""Every field of some records, as a `fields` monitor receives them, and the choice of which to keep."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from indep_agent.data.columns import Codes, Column, Floats, Mask

MAX_FIELDS = 256
# An object with more keys than this is a map, whose keys are values, unless it is known to have fixed keys.
MAX_KEYS = 128
# So is one with more than this many keys that look like data.
MAX_DATA_KEYS = 8
MAX_LEFT_OUT = 64

# In `left_out`: the record's own keys that look like data, and whatever the list has no room to name.
TOP_LEVEL = "(top level)"
OTHERS = "(others)"

# The reasons in `left_out`.
IS_A_MAP = "it is a map: its keys are data, such as ids or dates, and not the names of fields"
KEYS_ARE_DATA = "these keys are data, such as ids or dates, and not the names of fields"
TOO_MANY = f"a monitor takes at most {MAX_FIELDS} fields"
ONLY_ITS_LENGTH = "it is a list, of which only the length is watched. Name it in 'each' to watch its elements"
NO_ROOM = f"only the first {MAX_LEFT_OUT} that are left out are named"
# Not a reason, but a mark under the name `parent.*` that travels with them. See `fixed_marks`.
FIXED_KEYS = "its keys are fixed"

_DATA = re.compile(
    r"""
      ^[-+]?[0-9][0-9:/_ -]*$                             # a number, or a date or time in digits
    | [0-9]{5}                                            # user_48213
    | [0-9]{4}-[0-9]{2}                                   # 2024-03-01T10, week-2024-09
    | ^(?=.*[0-9])[0-9a-fA-F-]{8,}$                       # a uuid or a hash
    | (?:[0-9]+[a-zA-Z]+){3}                              # cus_9s6XKz4Nr2iz
    | .@.                                                 # an e-mail address
    """,
    re.VERBOSE,
)


class ValueType(IntEnum):
    """The type of one value. Update blocks store these numbers, so none can change."""

    # Absent, null, or one of the topology's `null_values`.
    MISSING = 0
    NUMBER = 1
    TEXT = 2
    BOOLEAN = 3
    LIST = 4
    # An object that is not taken apart into fields, because it is too deep or is listed by name.
    OBJECT = 5


@dataclass(frozen=True, slots=True)
class FieldValues:
    """The values of one field, one for each row. They need not all be of one type.

    The values 7, "n/a", null and [1, 2] are held as:

        types    NUMBER  TEXT   MISSING  LIST
        numbers  7.0     NaN    NaN      2.0
        labels   null    "n/a"  null     null
    """

    # A `ValueType` for each row.
    types: NDArray[np.uint8]
    # The value of a NUMBER, the length of a LIST, and NaN elsewhere. None if there is neither.
    numbers: Floats | None = None
    # The label of a TEXT or a BOOLEAN, and null elsewhere. None if there is neither.
    labels: Column | None = None

    def __len__(self) -> int:
        return len(self.types)

    def __getitem__(self, rows: Codes | Mask | slice) -> "FieldValues":
        return FieldValues(
            self.types[rows],
            None if self.numbers is None else self.numbers[rows],
            None if self.labels is None else self.labels[rows],
        )


@dataclass(frozen=True, slots=True)
class RecordFields:
    """The fields of some rows, by their dotted names."""

    # The number of rows. There can be rows and no field, as when every record is `{}`.
    length: int
    # A field in which no row has a value may be absent.
    values: dict[str, FieldValues]
    # Why each name, or everything beneath it, is not among the values.
    left_out: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, rows: Codes | Mask | slice) -> "RecordFields":
        length = len(np.empty(self.length, bool)[rows])
        return RecordFields(length, {name: own[rows] for name, own in self.values.items()}, self.left_out)


@lru_cache(maxsize=2**14)
def looks_like_data(key: str) -> bool:
    """Whether a key seems to be an id, a date or a number. A numbered name such as `feature_12` does not."""
    return _DATA.search(key) is not None


def fixed_marks(names: Iterable[str], common: Collection[str] | None) -> dict[str, str]:
    """Marks for `select_fields`, on each parent of these names that it would wrongly take for a map.

    Later selections see only names, so the marks are passed on to them with the reasons in `left_out`.
    `common` has the names that most records have. If it is None, a header or a schema vouches for all.
    """
    if common is not None and not common:
        return {}
    common_under = _keys_under(common or ())
    return {
        _mark(parent): FIXED_KEYS
        for parent, keys in _keys_under(names).items()
        if _seems_a_map(parent, keys)
        and (common is None or (not _are_data(keys) and len(keys) <= 2 * len(common_under[parent])))
    }


def marks_in(*left_outs: Mapping[str, str]) -> dict[str, str]:
    """Only the marks of `fixed_marks` among some reasons."""
    return {name: why for left_out in left_outs for name, why in left_out.items() if why == FIXED_KEYS}


def select_fields(
    names: Iterable[str], left_out: Mapping[str, str] | None = None, limit: int = MAX_FIELDS
) -> tuple[list[str], dict[str, str]]:
    """Choose which of some dotted names to watch. Returns those, and the reason for each that is left out.

    The keys of maps are left out first. At most `limit` of the other names are kept, and they are
    returned in order of priority: those that do not look like data, then the shallower, then by name.

    The result depends only on the set of names. When the names are what earlier selections kept, pass what
    those left out as `left_out`. A map that they found then stays one, however few of its keys remain.
    """
    reasons = dict(left_out or {})
    paths = {name: name.split(".") for name in names}
    for parent, keys in _keys_under(paths).items():
        if reasons.get(_mark(parent)) != FIXED_KEYS and _seems_a_map(parent, keys):
            reasons |= {parent: IS_A_MAP} if parent else {TOP_LEVEL: KEYS_ARE_DATA}

    def is_in_a_map(parts: list[str]) -> bool:
        if TOP_LEVEL in reasons and looks_like_data(parts[0]):
            return True
        return any(reasons.get(parent) == IS_A_MAP for parent in _parents(parts))

    ranked = sorted((name for name, parts in paths.items() if not is_in_a_map(parts)), key=priority)
    for name in ranked[:limit]:
        if reasons.get(name) == TOO_MANY:
            del reasons[name]
    reasons |= dict.fromkeys(ranked[limit:], TOO_MANY)
    # Maps and marks come first, because later selections rely on them. What lies inside one needs no entry.
    named = sorted(
        (name for name in reasons if name != OTHERS and not is_in_a_map(name.split("."))),
        key=lambda name: (reasons[name] not in (IS_A_MAP, KEYS_ARE_DATA, FIXED_KEYS), priority(name)),
    )
    listed = {name: reasons[name] for name in named[:MAX_LEFT_OUT]}
    if len(named) > MAX_LEFT_OUT or OTHERS in reasons:
        listed[OTHERS] = NO_ROOM
    return ranked[:limit], listed


def priority(name: str) -> tuple[bool, int, str]:
    """A key that sorts the names that are kept first."""
    parts = name.split(".")
    return any(map(looks_like_data, parts)), len(parts), name


def _keys_under(names: Iterable[str]) -> dict[str, set[str]]:
    """The keys under each parent of some names. That of the record itself has the empty name."""
    found: dict[str, set[str]] = defaultdict(set)
    for parts in (name.split(".") for name in names):
        for parent, key in zip(["", *_parents(parts)], parts, strict=True):
            found[parent].add(key)
    return found


def _seems_a_map(parent: str, keys: Collection[str]) -> bool:
    return (bool(parent) and len(keys) > MAX_KEYS) or _are_data(keys)


def _are_data(keys: Iterable[str]) -> bool:
    return sum(map(looks_like_data, keys)) > MAX_DATA_KEYS


def _mark(parent: str) -> str:
    return f"{parent}.*"


def _parents(parts: list[str]) -> list[str]:
    return [".".join(parts[:depth]) for depth in range(1, len(parts))]
