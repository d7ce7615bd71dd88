"""Columns into one JSON object a row."""

from collections.abc import Collection

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.values import SPACES, spell

# Text that reads back from JSON spelled just as it was, so it needs no quotes.
_BARE = r"^(?:true|false|0|-?[1-9]\d{0,14}|-?[1-9]\d{0,8}\.\d{0,5}[1-9]|-?0\.0{0,3}[1-9](?:\d{0,10}[1-9])?)$"


def to_documents(arrays: dict[str, pa.Array], nested: Collection[str] = ()) -> list[bytes]:
    """A JSON object for each row. The columns named in `nested` are already spelled as JSON."""
    parts = []
    for place, (name, array) in enumerate(arrays.items()):
        encoded = array.dictionary_encode(null_encoding="encode")
        values = encoded.dictionary if name in nested else _as_json(encoded.dictionary)
        key = ("," if place else "{") + msgspec.json.encode(name).decode() + ":"
        parts.append(pc.binary_join_element_wise(key, values.fill_null("null"), "").take(encoded.indices))
    return pc.binary_join_element_wise(*parts, "}", "").cast(pa.binary()).to_pylist()


def _as_json(values: pa.Array) -> pa.StringArray:
    if values.type == pa.int64():
        return values.cast(pa.string())
    if values.type == pa.float64():
        texts = map(spell, values.to_pylist())
        return pa.array((f'"{text}"' if text and text.endswith("y") else text for text in texts), pa.string())
    values = pc.utf8_trim(values, SPACES)
    strings = pa.array((msgspec.json.encode(text or None) for text in values.to_pylist()), pa.string())
    return pc.if_else(pc.match_substring_regex(values, _BARE), values, strings)
