"""The quick way to parse change events: straight into structs, if a run has only ordinary ones."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Annotated, Any, Literal, TypedDict

import msgspec
import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Hashes
from indep_agent.records.changes.blanks import FLATTENED_KEYS
from indep_agent.records.changes.log_positions import SOURCE_KEYS, TABLE_KEYS, tables_of
from indep_agent.records.documents.decoding import Documents, RawBatch
from indep_agent.records.documents.json_text import parse_leniently
from indep_agent.records.documents.values import ArrowValues, Objects, PythonValues, RowValues
from indep_agent.records.formats.json_decoder import JsonDecoder, Layout, can_name, envelope_shape

_POSITIVE = Annotated[int, msgspec.Meta(gt=0, le=2**63 - 1)]
_REMEMBERED_TABLES = 16
# The structs of so many events are taken apart at a time, while they are in the processor's cache.
_CACHED_EVENTS = 256


class _Images(TypedDict, total=False):
    op: str
    before: Any
    after: Any


class _Whole(_Images, total=False):
    source: Any


_decode_images = msgspec.json.Decoder(_Images).decode
_decode_whole = msgspec.json.Decoder(_Whole).decode


class _EventShape:
    """The structs for some events, and what they vouch for.

    What is the same in every event costs least as a literal, which the parser checks and need not build.
    """

    def __init__(self, inside: dict[str, set[str]], outside: set[str], like: dict[str, Any]) -> None:
        """`inside` has the names to keep in some of an event's objects, and `outside` those in the rest.

        `like` holds the values that every `source` must have, or their type.
        """
        self.constants = {key: own for key, own in like.items() if type(own) is str}
        kinds = like | {key: Literal[own] for key, own in self.constants.items()}
        required = [key for key, own in like.items() if own is not None]
        # An event with PostgreSQL's position has no other.
        keys = {"snapshot", "sequence"} if "lsn" in like else set(SOURCE_KEYS)
        self.parts = {key: Layout(inside[key]) for key in inside if key != "source"}
        self.parts["source"] = Layout(inside["source"] | keys, kinds, required)
        top: dict[str, Any] = {key: part.shape | None for key, part in self.parts.items()}
        top |= {"op": Literal["c", "r", "u", "d"], **dict.fromkeys(FLATTENED_KEYS)}
        if like:
            top |= {"source": self.parts["source"].shape, "ts_ms": _POSITIVE}
        self.event = Layout(outside, top, ["op", "source", "ts_ms"] if like else ["op"])
        self.integers = {f"source.{key}" for key in required if like[key] is _POSITIVE}
        self.integers |= {"ts_ms"} if like else set()
        self.table = tables_of(PythonValues([like])) if like else None


class BareEvents(Objects):
    """Events that are in no other envelope, with a column for each key that is read."""

    def __init__(self, values: Sequence[bytes], shape: _EventShape) -> None:
        """Raises msgspec.DecodeError unless all have the shape."""
        # By the object that they are in, which is "" for the event itself, and by key.
        columns: dict[str, dict[str, Any]] = defaultdict(dict)
        for name, layout in (("", shape.event), *shape.parts.items()):
            known = shape.constants if name == "source" else () if name else shape.parts
            for key in layout.getters.keys() - known:
                columns[name][key] = array("q") if f"{name}.{key}".lstrip(".") in shape.integers else []
        for start in range(0, len(values), _CACHED_EVENTS):
            events = list(map(shape.event.decode, values[start : start + _CACHED_EVENTS]))
            _extend(columns[""], shape.event, events)
            for name, part in shape.parts.items():
                if not all(found := list(map(shape.event.getters[name], events))):
                    absent = part.shape()
                    found = [each or absent for each in found]
                _extend(columns[name], part, found)
        columns["source"] |= {key: [value] * len(values) for key, value in shape.constants.items()}
        members = _as_values(columns[""])
        members |= {name: Objects.of(len(values), _as_values(columns[name])) for name in shape.parts}
        super().__init__(len(values), members, members.__getitem__)
        # The digest of their table, if all have the same.
        self.table: Hashes | None = shape.table
        # These give one event as a dict, with or without `source`. They outlive the columns.
        self.whole: Callable[[int], Any] = partial(_parsed_again, _decode_whole, values)
        self.images: Callable[[int], Any] = partial(_parsed_again, _decode_images, values)


def _extend(columns: dict[str, Any], layout: Layout, structs: list[Any]) -> None:
    for key, column in columns.items():
        column.extend(map(layout.getters[key], structs))


def _as_values(columns: dict[str, Any]) -> dict[str, RowValues]:
    return {
        key: PythonValues(own) if type(own) is list else ArrowValues(pa.array(np.frombuffer(own, np.int64)))
        for key, own in columns.items()
    }


class EventJsonDecoder(JsonDecoder):
    """Decodes change events in JSON.

    `names` are those to keep of any event. Of an ordinary one, it keeps `in_events`, and `in_rows` of each
    image. If `in_rows` is None, rows are kept whole.
    """

    def __init__(
        self, names: Collection[str], in_rows: Collection[str] | None, in_events: Collection[str]
    ) -> None:
        super().__init__(None if in_rows is None else names, as_dicts=True, several=True)
        inside: dict[str, set[str]] = {"source": set()}
        outside = {"ts_ms", "ts_us"}
        if in_rows is not None:
            inside |= {"before": set(in_rows), "after": set(in_rows)}
        elif can_name(names):
            outside |= {"before", "after"}
            # Only a flattened event need be parsed whole, since it is its own row.
            self._decode_usual = msgspec.json.Decoder(
                envelope_shape({*names, "payload"}, FLATTENED_KEYS)
            ).decode
        for name in in_events:
            key, _, rest = name.partition(".")
            if rest and key in inside:
                inside[key].add(rest)
            else:
                outside.add(name)
        self._has_shapes = can_name(names) and outside.isdisjoint(inside)
        self._shape_like = lru_cache(_REMEMBERED_TABLES)(
            lambda like: _EventShape(inside, outside, dict(like))
        )

    def _parsed(self, raw: RawBatch) -> Documents:
        for like in dict.fromkeys([_likeness(raw.values[0]), ()]) if len(raw) and self._has_shapes else ():
            with suppress(msgspec.DecodeError):
                return Documents(BareEvents(raw.values, self._shape_like(like)), raw.positions)
        return super()._parsed(raw)


def _likeness(value: bytes) -> tuple[tuple[str, Any], ...]:
    """What the `source` of other events of this one's table has, or nothing if that is unclear."""
    try:
        source = _decode_whole(value).get("source")
    except msgspec.DecodeError:
        return ()
    if type(source) is not dict or not all(isinstance(source.get(key), str | None) for key in TABLE_KEYS):
        return ()
    integers = [key for key in ("lsn", "ts_ms") if key == "ts_ms" or key in source]
    texts = [*TABLE_KEYS, "snapshot"] if source.get("snapshot") == "false" else TABLE_KEYS
    return (*((key, source.get(key)) for key in texts), *((key, _POSITIVE) for key in integers))


def _parsed_again(decode: Callable[[bytes], Any], values: Sequence[bytes], at: int) -> Any:
    try:
        return decode(values[at])
    except msgspec.DecodeError:
        # A number that was passed over before is out of the parser's range.
        return parse_leniently(values[at])
