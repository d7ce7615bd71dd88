"""The request that `indep-agent accept` puts among a shard's blocks, so that a replay applies it alike."""

import msgspec

from indep_agent.frames import Frame

_FRAME = Frame(version=1, magic=b"INDA", checksum="before")


class Acceptance(msgspec.Struct, frozen=True):
    """Take what these monitors fire on as their new normal: in one segment, or with None in all."""

    monitors: tuple[str, ...]
    segment: str | None

    def to_bytes(self) -> bytes:
        """Its value in the updates topic."""
        return _FRAME.seal(msgspec.msgpack.encode(self))

    @classmethod
    def in_value(cls, value: bytes) -> "Acceptance | None":
        """The request in a value of the updates topic, or None if the value is something else."""
        return _FRAME.unpack(value, cls, "request to accept") if value.startswith(_FRAME.magic) else None
