"""JSON values into documents that hold only the wanted fields.

Each value is parsed by itself. Parsing them joined into lines is no quicker, and it would take one document
split over two values for a good record.
"""

import codecs
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from functools import cache
from operator import attrgetter
from typing import Any, TypedDict

import msgspec
import numpy as np

from indep_agent.records.documents.decoding import Documents, RawBatch, Several, documents_of
from indep_agent.records.documents.json_text import (
    check,
    format_hint,
    is_json,
    may_fail_check,
    parse_leniently,
)
from indep_agent.records.documents.paths import splits
from indep_agent.records.documents.sequences import records_in
from indep_agent.records.documents.shapes import inner_json
from indep_agent.records.documents.values import Objects, PythonValues, RowValues
from indep_agent.records.rejections import Unusable
from indep_agent.units import KIB

# Not JSON, but Python's own json module writes them. Strings are matched only to be passed over.
_STRING_OR_CONSTANT = re.compile(rb'("(?:[^"\\]|\\.?)*+"?)|(-?Infinity)|NaN', re.DOTALL)
_NOT_AN_OBJECT = list | str | int | float | bool | None
# msgspec cannot name a field with one of these in it.
_ESCAPED = re.compile(r'["\\\x00-\x1f]')
_MANY_KEYS = 4
# So much text is screened at a time, which keeps all passes over it in the processor's cache.
_CACHED_BYTES = 384 * KIB


def can_name(names: Collection[str]) -> bool:
    """Whether a `Layout` can have these names."""
    return not any(map(_ESCAPED.search, names))


class Layout:
    """A struct with what is needed to look up some names. `kinds` gives some keys a type of their own.

    A key that is absent is None, unless it is `required`.
    """

    def __init__(
        self, names: Collection[str], kinds: Mapping[str, Any] = {}, required: Collection[str] = ()
    ) -> None:
        members = _members(names) | dict(kinds)
        attributes = {key: f"field{number}" for number, key in enumerate(members)}
        fields = [
            (attributes[key], kind, msgspec.NODEFAULT if key in required else None)
            for key, kind in members.items()
        ]
        keys = {attribute: key for key, attribute in attributes.items()}
        self.shape = msgspec.defstruct("Document", fields, rename=keys, kw_only=True, gc=False)
        self.decode = msgspec.json.Decoder(self.shape).decode
        self._members = list(members)
        self.getters = {key: attrgetter(attributes[key]) for key in members if members[key] is not None}

    def columns(self, items: list[Any]) -> dict[str, list[Any]]:
        """For each key that can have a value, what these structs have under it."""
        if len(self.getters) < _MANY_KEYS or not items:
            return {key: list(map(get, items)) for key, get in self.getters.items()}
        transposed = zip(self._members, zip(*map(msgspec.structs.astuple, items), strict=True), strict=True)
        return {key: list(column) for key, column in transposed if key in self.getters}

    def values(self, items: list[Any]) -> RowValues:
        """These structs as objects."""
        return Objects.of(len(items), {key: PythonValues(own) for key, own in self.columns(items).items()})


class JsonDecoder:
    """Parses JSON objects, building only what is needed to look up `names`, or all of each without them.

    A record is first parsed as one plain object. Only one that this declines gets a second look, which finds
    the other shapes and words the rejections. With `several`, it may then be an array or a run of objects.

    Documents are parsed into structs, which are quicker to build, unless `as_dicts` is set. The `schema` of
    Kafka Connect's envelope is then kept too, as msgspec.Raw. The keys in `rare` are among the names, and
    cost nothing while no record has them.
    """

    def __init__(
        self,
        names: Collection[str] | None = None,
        *,
        as_dicts: bool = False,
        several: bool = False,
        rare: Collection[str] = (),
    ) -> None:
        self._several = several
        self._layout: Layout | None = None
        if names is None or not can_name(names):
            self._shape: Any = dict
        elif as_dicts:
            self._shape = envelope_shape(names)
        else:
            self._layout = Layout(names)
            self._shape = self._layout.shape
        self._decode = msgspec.json.Decoder(self._shape).decode
        self._decode_array = msgspec.json.Decoder(list[self._shape]).decode  # type: ignore[name-defined]
        # The first try at each record. It may refuse a good one, such as one that has a rare key.
        self._usual = Layout(names, dict.fromkeys(rare)) if names and rare and self._layout else self._layout
        self._decode_usual = self._usual.decode if self._usual else self._decode

    def decode(self, raw: RawBatch) -> Documents:
        """The documents in some records."""
        faults = {}
        for part in raw.split(_CACHED_BYTES):
            for row in np.flatnonzero(may_fail_check(part.buffer, part.offsets)).tolist():
                try:
                    check(part.values[row])
                except Unusable as problem:
                    faults[int(part.positions[row])] = problem.kept()
        documents = self._parsed(raw.without(list(faults)))
        documents.rejected += [problem.at(position) for position, problem in faults.items()]
        return documents

    def _parsed(self, raw: RawBatch) -> Documents:
        """The documents in records that are within the limits."""
        items: list[Any] = []
        unusual, pending = [], map(self._decode_usual, raw.values)
        while len(items) < len(raw):
            try:
                # On an error the list keeps what it has taken, and the iterator goes on from the next value.
                items.extend(pending)
            except msgspec.DecodeError:
                unusual.append(len(items))
                items.append(self._attempt(raw.values[len(items)], self._several))
        layout = self._layout if unusual else self._usual
        if 4 * len(unusual) > len(raw):
            self._usual, self._decode_usual = self._layout, self._decode
        return documents_of(raw, items, unusual, PythonValues if layout is None else layout.values)

    def read_one(self, value: bytes) -> Any:
        """What one value holds: a document or `Several`. Raises Unusable."""
        check(value)
        found = self._attempt(value, self._several)
        if isinstance(found, Unusable):
            raise found.kept()
        return found

    def _attempt(self, value: bytes, several: bool = False) -> Any:
        try:
            return self._decode(value)
        except msgspec.DecodeError as error:
            return self._second_look(value, error, several)

    def _second_look(self, value: bytes, error: msgspec.DecodeError, several: bool) -> Any:
        """What a value that is not one plain object holds: a document, `Several`, or an Unusable."""
        if value.startswith(codecs.BOM_UTF8) or b"NaN" in value or b"Infinity" in value:
            plain = _STRING_OR_CONSTANT.sub(_as_json, value.removeprefix(codecs.BOM_UTF8))
            if plain != value:
                return self._attempt(plain, several)
        start = value.lstrip()[:1]
        if start not in (b"{", b"[") and (inner := inner_json(value)):
            try:
                check(inner)
            except Unusable as problem:
                return problem.kept()
            return self._attempt(inner, several)
        if several and start == b"[" and (elements := self._elements(value)) is not None:
            return elements
        if is_json(value):
            if start != b"{":
                return Unusable("not_an_object", "the record is JSON, but not an object with fields.")
            # A wanted number is out of the parser's range. That must not cost the other fields.
            document = parse_leniently(value)
            return document if self._layout is None else msgspec.convert(document, self._shape)
        if several and len(records := records_in(value)) > 1:
            return Several(map(self._attempt, records))
        cause = str(error).removeprefix("JSON is malformed: ")
        return Unusable("malformed", f"not valid JSON: {cause}.{format_hint(value)}")

    def _elements(self, array: bytes) -> Several | None:
        """None unless it is an array that is empty or has an object in it."""
        try:
            return Several(self._decode_array(array))
        except msgspec.DecodeError:
            if not is_json(array):
                return None
        elements = list(map(bytes, msgspec.json.decode(array, type=list[msgspec.Raw])))
        has_an_object = any((inner_json(text) or b"").startswith(b"{") for text in elements)
        return Several(map(self._attempt, elements)) if has_an_object else None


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


def envelope_shape(names: Collection[str], refused: Collection[str] = ()) -> Any:
    """The type of a dict with some names and an unparsed `schema`, which has no value under `refused`."""
    members = {"schema": msgspec.Raw} | _members(names) | dict.fromkeys(refused)
    return TypedDict("Envelope", members, total=False)  # type: ignore[operator]


def _as_json(match: re.Match[bytes]) -> bytes:
    return match[1] or (b'"%s"' % match[2] if match[2] else b"null")
