"""Values that hold an object or a list in packed form: as text, or as a list of keys and values.

This is the only place that knows such shapes. Dotted names, `each`, `fields: all` and `discover` all see a
packed value as what it holds, in every format and kind of file. To add a shape, make `unpack` return its
contents, and let the quick test for its kind of column pass it.
"""

import base64
import re
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from indep_agent.records.documents.json_text import embedded

# Only a value of one of these classes can be packed.
PACKED_CLASSES = frozenset({str, bytes, list})
# An entry in a list of keys and values has one of these members. By each, the name of its value.
ENTRY_KEYS = {"key": "value", "Key": "Value", "name": "value", "Name": "Value"}

_MAX_LAYERS = 4
# Base64 whose first letters stand for the start of an object, of a list of them, or of a string with either.
# A short word such as "W10", which would decode to [], is only a word.
_is_base64 = re.compile(rb"(?:e[wy]|W[3wy]|I[ln])[\w+/\r\n-]{6,}={0,2}").fullmatch
# For each two bytes, whether a packed text can start with them.
_MAY_START = np.zeros((256, 256), bool)
_MAY_START[list(b'{[" \t\r\n')] = True
_MAY_START[list(b"eeWWWII"), list(b"wy3wyln")] = True
# OpenTelemetry and GA4 put a value under a member that names its type. By each spelling, that type.
_TYPED_MEMBERS = {
    kind + suffix: kind
    for kind in ("string", "int", "float", "double", "bool", "bytes", "array", "kvlist")
    for suffix in ("Value", "_value")
}
# Jaeger adds the first to an entry, and GA4 the second to the value of a user's property.
_IGNORED_MEMBERS = {"type", "set_timestamp_micros"}


def may_be_packed(texts: pa.StringArray) -> bool:
    """A quick test of a column of text. False spares a look at each value."""
    _, offsets, data = texts.buffers()
    if not data:
        return False
    starts, letters = (
        np.frombuffer(offsets, np.int32, len(texts), 4 * texts.offset),
        np.frombuffer(data, "u1"),
    )
    return bool(_MAY_START[letters.take(starts, mode="clip"), letters.take(starts + 1, mode="clip")].any())


def unpack(value: Any) -> Any:
    """The dict or list that a value holds in packed form, or else the value itself.

    >>> unpack('{"plan": "pro"}'), unpack("eyJwbGFuIjogInBybyJ9"), unpack([{"key": "plan", "value": "pro"}])
    ({'plan': 'pro'}, {'plan': 'pro'}, {'plan': 'pro'})
    """
    value = unpack_text(value)
    return _as_object(value) or value if type(value) is list else value


def unpack_text(value: Any) -> Any:
    """As `unpack`, but a list of keys and values stays a list, as an index and `each` need it."""
    if type(value) in (str, bytes):
        text = inner_json(value if type(value) is bytes else value.encode(errors="replace"))
        if text and (inner := embedded(text)) is not None:
            return inner
    return value


def inner_json(data: bytes) -> bytes | None:
    """The text of the object or list in some bytes, from under any layers of JSON strings and base64."""
    for _ in range(_MAX_LAYERS):
        if (data := data.strip()).startswith((b"{", b"[")):
            return data
        try:
            if data.startswith(b'"'):
                data = msgspec.json.decode(data, type=str).encode()
            elif _is_base64(data):
                data = base64.urlsafe_b64decode(data + b"==")
            else:
                break
        except (msgspec.DecodeError, ValueError):
            break
    return None


def _as_object(entries: list[Any]) -> dict[str, Any] | None:
    """A list as an object, if each element is a key with its value and nothing else. The last repeat wins."""
    found = {}
    for entry in entries:
        member = next(filter(entry.__contains__, ENTRY_KEYS), None) if type(entry) is dict else None
        if member is None or type(entry[member]) is not str:
            return None
        others = entry.keys() - _IGNORED_MEMBERS - {member}
        if others == {ENTRY_KEYS[member]}:
            found[entry[member]] = _untyped(entry[ENTRY_KEYS[member]])
        elif member == "key" and others <= _TYPED_MEMBERS.keys():
            found[entry[member]] = _untyped({name: entry[name] for name in others})
        else:
            return None
    return found


def _untyped(value: Any) -> Any:
    """The 7 in {"intValue": "7"} or {"string_value": null, "int_value": 7}. Any other value as it is."""
    if type(value) is not dict or not value.keys() - _IGNORED_MEMBERS <= _TYPED_MEMBERS.keys():
        return value
    filled = ((kind, value[name]) for name, kind in _TYPED_MEMBERS.items() if value.get(name) is not None)
    match next(filled, (None, None)):
        case "int", str(digits) if re.fullmatch(r"-?[0-9]{1,19}", digits):
            return int(digits)
        case "array" | "kvlist", dict(inner) if type(values := inner.get("values", [])) is list:
            return list(map(_untyped, values))
        case _, inner:
            return inner
