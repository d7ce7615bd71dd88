"""Values that hold an object or a list in packed form. The one shape so far is JSON in a string.

This is the only place that knows such shapes. Dotted names, `each`, `fields: all` and `discover` all see a
packed value as what it holds, in every format and kind of file. To add a shape, such as JSON in base64 or a
list of keys and values, make `unpack` return its contents and let the two quick tests pass it.
"""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.records.documents.json_text import embedded

# The first quick test: only a value of one of these classes can be packed.
PACKED_CLASSES = frozenset({str, bytes})


def may_be_packed(texts: pa.StringArray) -> bool:
    """The second quick test, for a column that holds only text. False spares a look at each value."""
    data = bytes(texts.buffers()[2] or b"")
    if b"{" not in data and b"[" not in data:
        return False
    return bool(pc.any(pc.match_substring_regex(texts, r"(?s)^\s*[{\[].*[}\]]\s*$")).as_py())


def unpack(value: Any) -> Any:
    """The dict or list that a value holds in packed form, or else the value itself.

    >>> unpack('{"plan": "pro"}'), unpack("pro")
    ({'plan': 'pro'}, 'pro')
    """
    if type(value) in PACKED_CLASSES and (inner := embedded(value)) is not None:
        return inner
    return value
