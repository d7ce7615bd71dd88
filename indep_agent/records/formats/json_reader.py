"""JSON values into documents that hold only the wanted fields.

Each value is parsed by itself. Parsing them joined into lines is no quicker, and it would take two
documents in one value, or one document split over two, for good records.
"""

import codecs
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cache
from operator import attrgetter
from typing import Any, TypedDict

import msgspec
import numpy as np

from indep_agent.records.fields import Documents, splits
from indep_agent.records.rejections import (
    MAX_DEPTH,
    MAX_RECORD_BYTES,
    Unusable,
    too_deep,
    too_large,
)

# Not JSON, but Python's own json module writes them. Strings are matched only to be passed over.
_STRING_OR_CONSTANT = re.compile(rb'("(?:[^"\\]|\\.?)*+"?)|(-?Infinity)|NaN', re.DOTALL)
_NOT_AN_OBJECT = list | str | int | float | bool | None
# Each level takes two brackets.
_SURELY_SHALLOW_BYTES = 2 * MAX_DEPTH
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
# msgspec cannot name a field with one of these in it.
_ESCAPED = re.compile(r'["\\\x00-\x1f]')


class JsonReader:
    def __init__(self, names: Collection[str] | None = None, *, as_dicts: bool = False) -> None:
        """Without `names`, documents are read whole. Structs are quicker to build than dicts."""
        self._attributes: dict[str, str] | None = None
        if names is None or any(map(_ESCAPED.search, names)):
            shape: Any = dict
        elif as_dicts:
            shape = _dict_shape(frozenset(names))
        else:
            members = _members(names)
            self._attributes = {key: f"field{number}" for number, key in enumerate(members)}
            fields = [(self._attributes[key], kind, None) for key, kind in members.items()]
            keys = {attribute: key for key, attribute in self._attributes.items()}
            shape = msgspec.defstruct("Document", fields, rename=keys, gc=False)
        self._decode = msgspec.json.Decoder(shape).decode

    def read(self, values: Sequence[bytes | None]) -> Documents:
        positions = np.arange(len(values))
        usable: Sequence[Any] = values
        try:
            faults = _screen(usable)
        except TypeError:
            positions = np.flatnonzero([value is not None for value in values])
            usable = [value for value in values if value is not None]
            faults = _screen(usable)
        tombstones = len(values) - len(usable)
        rejected = [problem.at(int(positions[row])) for row, problem in faults.items()]
        if faults:
            positions = np.delete(positions, list(faults))
            usable = list(usable)
            for row in reversed(faults):
                del usable[row]
        items: list[Any] = []
        failed: list[int] = []
        pending = map(self._decode, usable)
        while len(items) + len(failed) < len(positions):
            try:
                # On an error the list keeps what it has taken, and the iterator goes on from the next value.
                items.extend(pending)
            except msgspec.DecodeError as error:
                row = len(items) + len(failed)
                try:
                    items.append(self._repair(usable[row], error))
                except Unusable as problem:
                    failed.append(row)
                    rejected.append(problem.at(int(positions[row])))
        documents = Documents(
            items, np.delete(positions, failed) if failed else positions, rejected, tombstones
        )
        if self._attributes is not None:
            documents.child = self._attribute
        return documents

    def read_one(self, value: bytes) -> Any:
        """One document, or Unusable."""
        _check(value)
        try:
            return self._decode(value)
        except msgspec.DecodeError as error:
            return self._repair(value, error)

    def _attribute(self, items: list[Any], key: str) -> list[Any] | None:
        attribute = (self._attributes or {}).get(key)
        return None if attribute is None else list(map(attrgetter(attribute), items))

    def _repair(self, value: bytes, error: msgspec.DecodeError) -> Any:
        """Try again without a byte-order mark, NaN or Infinity, or else say what is wrong."""
        if value.startswith(codecs.BOM_UTF8) or b"NaN" in value or b"Infinity" in value:
            try:
                return self._decode(_STRING_OR_CONSTANT.sub(_as_json, value.removeprefix(codecs.BOM_UTF8)))
            except msgspec.DecodeError as second_error:
                error = second_error
        if not value.lstrip().startswith(b"{") and _is_json(value):
            raise Unusable("not_an_object", "the record is JSON, but not an object with fields.")
        raise Unusable(
            "malformed", f"not valid JSON: {str(error).removeprefix('JSON is malformed: ')}.{_hint(value)}"
        )


def _members(names: Collection[str]) -> dict[str, Any]:
    """The type to decode under each key. Of an object that is not wanted whole, most can be skipped."""
    inside = defaultdict(set)
    for name in names:
        for key, rest in splits(name):
            inside[key].add(rest)
    objects = {key: _dict_shape(frozenset(rest)) | _NOT_AN_OBJECT for key, rest in inside.items()}
    return objects | dict.fromkeys(sorted(names), Any)


@cache
def _dict_shape(names: frozenset[str]) -> Any:
    return TypedDict("Object", _members(names), total=False)  # type: ignore[operator]


def _as_json(match: re.Match[bytes]) -> bytes:
    return match[1] or (b'"%s"' % match[2] if match[2] else b"null")


def _is_json(value: bytes) -> bool:
    try:
        msgspec.json.decode(value, type=msgspec.Raw)
    except msgspec.DecodeError:
        return False
    return True


def _hint(value: bytes) -> str:
    if value.startswith(b"\0\0"):
        return " It starts as Schema Registry records do: set 'format' to avro, protobuf or json_schema."
    return ""


def _screen(values: Sequence[bytes]) -> dict[int, Unusable]:
    """Apply `_check` to many values, looking one by one at only those that might fail it."""
    sizes = np.fromiter(map(len, values), np.int64, len(values))
    suspects = sizes > MAX_RECORD_BYTES
    small = values
    if suspects.any():
        small = [b"" if large else value for value, large in zip(values, suspects, strict=True)]
        sizes[suspects] = 0
    joined = b"\n".join(small)
    long = sizes > _SURELY_SHALLOW_BYTES
    if np.count_nonzero(long) <= len(values) // 32:
        suspects |= long
    else:
        # One bit tells "[" from "{".
        folded = np.frombuffer(joined, np.uint8) | 0x20
        openings = np.flatnonzero(np.equal(folded, ord("{"), out=folded.view(bool)))
        suspects |= np.diff(openings.searchsorted(np.cumsum(sizes + 1)), prepend=0) > MAX_DEPTH
    if not joined.isascii():
        foreign = [row for row, value in enumerate(small) if not value.isascii()]
        try:
            b"\n".join([small[row] for row in foreign]).decode()
        except UnicodeDecodeError:
            suspects[foreign] = True
    faults = {}
    for row in np.flatnonzero(suspects).tolist():
        try:
            _check(values[row])
        except Unusable as problem:
            faults[row] = problem
    return faults


def _check(value: bytes) -> None:
    """The parser would miss these faults in a field that it skips."""
    if len(value) > MAX_RECORD_BYTES:
        raise too_large()
    try:
        value.decode()
    except UnicodeDecodeError as error:
        raise Unusable("not_utf8", f"byte {error.start} is not UTF-8.{_hint(value)}") from None
    if len(value) > _SURELY_SHALLOW_BYTES and value.count(b"{") + value.count(b"[") > MAX_DEPTH:
        structure = value.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
        brackets = b"".join(structure.split(b'"')[::2])
        steps = np.where(np.frombuffer(brackets, np.uint8) | 0x20 == ord("{"), np.int8(1), np.int8(-1))
        if steps.cumsum(dtype=np.int32).max(initial=0) > MAX_DEPTH:
            raise too_deep()
