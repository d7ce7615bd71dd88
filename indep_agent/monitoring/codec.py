"""The stored form of a monitor's own parts. Sketches and alert state bring formats of their own."""

import msgspec

from indep_agent.frames import Frame

_FRAME = Frame(version=1)

unpack = _FRAME.unpack


def pack(value: object) -> bytes:
    """A value as MessagePack, in its frame."""
    return _FRAME.seal(msgspec.msgpack.encode(value))
