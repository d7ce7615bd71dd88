"""Cuts a text that holds several JSON records into one text for each, in a message or in a file."""

import json
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from indep_agent.records.documents.json_text import is_json

# In valid JSON an inner object comes after a bracket, a comma or a colon, and a string's closing quote comes
# before one. So the second choice here never matches inside a valid document: it is the start of the next.
_NEXT_OBJECT = re.compile(r'[\[,:]\s*+\{|(\{)(?=\s*+"\s*+[^,:}\]])')
# What may follow a record. In a message, the rest of its line must be another object, or else it is the start
# of a broken document. A file may also be an array, and may have been joined from several.
_GAP_IN_A_MESSAGE = re.compile(r"\s*+(?=\{|\Z)|[ \t\r]*+\n\s*+")
GAP_IN_A_FILE = re.compile(r"[\s,\[\]\ufeff\x1a\x1e]*+")
_OPENS_AN_OBJECT = re.compile(rb'\s*\{\s*["}]')
_skip_value = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode


class Span(NamedTuple):
    """Where one record is in a text. A broken one also has the place of its first fault, and what that is."""

    start: int
    end: int
    fault: tuple[int, str] | None = None


def spans_in(text: str, gap: re.Pattern[str]) -> Iterator[Span]:
    """The records in a text, between which `gap` matches.

    A broken record reaches to the next object that is surely a record of its own, or else to the end.

    >>> [span[:2] for span in spans_in('{"a":1}{"a":"cu{"a":3}', GAP_IN_A_FILE)]
    [(0, 7), (7, 15), (15, 22)]
    """
    sure_starts = (match.start() for match in _NEXT_OBJECT.finditer(text) if match[1])
    for offset, stop in pairwise([0, *sure_starts, len(text)]):
        # The parser gets no more than this part, as it counts all the lines before each fault.
        part = text[offset:stop]
        start = before.end() if (before := gap.match(part)) else 0
        while start < len(part):
            try:
                end = _skip_value(part, start)[1]
                if not (after := gap.match(part, end)):
                    raise json.JSONDecodeError("Extra data", part, end)
            except (json.JSONDecodeError, RecursionError) as error:
                at, cause = getattr(error, "pos", start), getattr(error, "msg", "Nested too deeply")
                yield Span(offset + start, stop, (offset + at, cause))
                break
            yield Span(offset + start, offset + end)
            start = after.end()


def records_in(message: bytes) -> list[bytes]:
    """The records of a message that has objects on lines of their own, back to back, or both.

    It gives nothing for one broken document, although its inner lines may look like records.
    """
    if not _OPENS_AN_OBJECT.match(message):
        return []
    first, *others = lines = [line for line in message.split(b"\n") if line.strip()]
    # A line that ends on an opening bracket, a comma or a colon goes on in the next.
    goes_on = first.rstrip().endswith((b"[", b"{", b",", b":"))
    if others and (is_json(first) or (not goes_on and all(map(is_json, others)))):
        return [record for line in lines for record in ([line] if is_json(line) else _cut(line) or [line])]
    return _cut(message)


def _cut(data: bytes) -> list[bytes]:
    """The records in some bytes. One whole object after a broken start may only be a part of that."""
    text = data.decode()
    spans = list(spans_in(text, _GAP_IN_A_MESSAGE)) if _OPENS_AN_OBJECT.match(data) else []
    if not spans or (spans[0].fault and sum(not span.fault for span in spans) < 2):
        return []
    return [text[start:end].encode() for start, end, _ in spans]
