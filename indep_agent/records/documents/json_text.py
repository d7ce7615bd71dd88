"""JSON as text: the limits that any document keeps to, and the reading of one that a string holds."""

import json
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np

from indep_agent.data.columns import Ints, Mask
from indep_agent.records.rejections import MAX_DEPTH, MAX_RECORD_BYTES, Unusable, too_deep, too_large

# Each level takes two brackets.
_SURELY_SHALLOW_BYTES = 2 * MAX_DEPTH
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_LONGEST_INTEGER = 4000


def embedded(text: str | bytes) -> Any:
    """The object or list that a string holds as JSON, or None if it holds neither."""
    data = (text.encode(errors="replace") if isinstance(text, str) else text).lstrip()
    if not data.startswith((b"{", b"[")):
        return None
    try:
        check(data)
        try:
            return msgspec.json.decode(data)
        except msgspec.DecodeError:
            return parse_leniently(data)
    except (Unusable, ValueError):
        return None


def is_json(value: bytes) -> bool:
    """Whether a value is one well-formed document of any kind."""
    try:
        msgspec.json.decode(value, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        return False
    return True


def parse_leniently(value: bytes) -> Any:
    """Parse as Python's own module does, which is slow but takes NaN, 1e999 and any integer."""
    return json.loads(value, parse_int=lambda text: int(text) if len(text) < _LONGEST_INTEGER else text)


def format_hint(value: bytes) -> str:
    """A sentence to add to an error, if the value seems to be in another format."""
    if value.startswith(b"\0\0"):
        return " It starts as Schema Registry records do: set 'format' to avro, protobuf or json_schema."
    return ""


def may_fail_check(buffer: bytes, offsets: Ints) -> Mask:
    """Which of the records in a buffer `check` must look at. The rest are sure to pass it."""
    suspects = np.diff(offsets) > _SURELY_SHALLOW_BYTES
    if np.count_nonzero(suspects) > len(suspects) // 32:
        suspects &= _most_openings(buffer, offsets[1:]) > MAX_DEPTH
    if not _is_utf8(buffer):
        suspects |= [not _is_utf8(buffer[start:end]) for start, end in pairwise(offsets.tolist())]
    return suspects


def _most_openings(joined: bytes, ends: Ints) -> Ints:
    """For each value, the opening brackets in the blocks of 64 bytes that it touches."""
    # One bit tells "[" from "{".
    folded = np.frombuffer(joined, np.uint8) | 0x20
    bits = np.packbits(np.equal(folded, ord("{"), out=folded.view(bool)))
    blocks = np.zeros(len(bits) // 8 + 3, np.uint64)
    blocks[1:].view(np.uint8)[: len(bits)] = bits
    before = np.bitwise_count(blocks).cumsum(dtype=np.int64)
    return before[ends // 64 + 1] - before[np.concatenate([[0], ends[:-1] // 64])]


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def check(value: bytes) -> None:
    """Raise Unusable for the faults that the parser would miss in a field that it skips."""
    if len(value) > MAX_RECORD_BYTES:
        raise too_large()
    try:
        value.decode()
    except UnicodeDecodeError as error:
        raise Unusable("not_utf8", f"byte {error.start} is not UTF-8.{format_hint(value)}") from None
    if len(value) > _SURELY_SHALLOW_BYTES and value.count(b"{") + value.count(b"[") > MAX_DEPTH:
        structure = value.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
        brackets = b"".join(structure.split(b'"')[::2])
        steps = np.where(np.frombuffer(brackets, np.uint8) | 0x20 == ord("{"), np.int8(1), np.int8(-1))
        if steps.cumsum(dtype=np.int32).max(initial=0) > MAX_DEPTH:
            raise too_deep()
