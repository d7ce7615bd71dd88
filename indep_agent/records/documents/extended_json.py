"""MongoDB's extended JSON, which writes a typed value as an object such as {"$numberLong": "1"}."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.values import spell
from indep_agent.records.documents.json_text import embedded
from indep_agent.records.documents.values import DecimalText

_MARK = '{"$'
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FROM_TEXT = {
    **dict.fromkeys(("$oid", "$symbol", "$uuid"), str),
    "$numberInt": int,
    "$numberLong": int,
    "$numberDouble": float,
    "$numberDecimal": DecimalText,
}
WRAPPER_KEYS = (*_FROM_TEXT, "$date")


def without_wrappers(array: pa.Array) -> pa.Array:
    """What `values.to_array` gave, with each such object as its plain value. Mostly the very same array."""
    if array.type != pa.string() or _MARK.encode() not in bytes(array.buffers()[2] or b""):
        return array
    encoded = array.dictionary_encode()
    marked = pc.match_substring(encoded.dictionary, _MARK)
    plain = pa.array(map(_plain_text, encoded.dictionary.filter(marked).to_pylist()), pa.string())
    return pc.replace_with_mask(encoded.dictionary, marked, plain).take(encoded.indices)


def _plain_text(text: str) -> str | None:
    value = embedded(text)
    plain = _plain(value)
    spelled = text if plain == value else spell(plain)
    return spelled and spelled.encode(errors="backslashreplace").decode()


def _plain(value: Any) -> Any:
    if type(value := without_wrapper(value)) is list:
        return list(map(_plain, value))
    return {key: _plain(inner) for key, inner in value.items()} if type(value) is dict else value


def without_wrapper(value: Any) -> Any:
    """The plain value of one such object. Anything else is returned as it is."""
    if type(value) is dict and len(value) == 1:
        ((key, inner),) = value.items()
        with suppress(ValueError, TypeError, OverflowError):
            if key in _FROM_TEXT and type(inner) is str:
                return _FROM_TEXT[key](inner)
            if key == "$date":
                return _date(without_wrapper(inner))
    return value


def _date(written: Any) -> datetime:
    if type(written) is not str:
        return _EPOCH + timedelta(milliseconds=written)
    moment = datetime.fromisoformat(written)
    return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
