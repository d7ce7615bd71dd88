"""The request that `indep-agent accept` puts among a shard's blocks, so that a replay applies it alike."""

import msgspec

from indep_agent.frames import Frame

_FRAME = Frame(version=2, magic=b"INDA", checksum="before")


class Acceptance(msgspec.Struct, frozen=True, omit_defaults=True):
    """Take what these monitors fire on as their new normal: in one segment, or with None in all."""

    monitors: tuple[str, ...]
    segment: str | None
    # If given, only the alerts with these ids.
    alerts: frozenset[str] | None = None

    def to_bytes(self) -> bytes:
        """Its value in the updates topic."""
        # A reader of version 1 would pass over `alerts`, and accept more than was meant.
        return _FRAME.seal(msgspec.msgpack.encode(self), version=1 if self.alerts is None else 2)

    @classmethod
    def in_value(cls, value: bytes) -> "Acceptance | None":
        """The request in a value of the updates topic, or None if the value is something else."""
        return _FRAME.unpack(value, cls, "request to accept") if value.startswith(_FRAME.magic) else None
