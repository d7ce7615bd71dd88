"""What a monitor knows of its reference file. A worker that has it need not hold the file."""

import msgspec

from indep_agent.frames import Frame

_FRAME = Frame(version=1, magic=b"INDF", checksum="before")


class FileSummary(msgspec.Struct, frozen=True, kw_only=True):
    """One monitor's summary of one file. The field names are part of the stored format."""

    # Of the file's bytes. It tells a changed file from the one that alerts were raised against.
    digest: str
    # By segment, or under "" for a monitor without `by`: the file's table and how much it varied, in the form
    # that `monitoring.drift.file_reference` reads.
    models: dict[str, bytes]
    # The edges of each column with quantile bins, by its place among the monitor's columns.
    edges: dict[int, list[float]] = {}
    # The fields that are not compared at all, such as the event time.
    ignored: tuple[str, ...] = ()
    # The fields that are compared only for their presence and type, such as ids.
    presence_only: tuple[str, ...] = ()
    # False if the file or the stream has no types, as CSV has none. The text "7" then counts as the number.
    has_types: bool = True

    def to_bytes(self) -> bytes:
        """Its stored form."""
        return _FRAME.seal(msgspec.msgpack.encode(self))

    @classmethod
    def from_bytes(cls, data: bytes) -> "FileSummary":
        """What `to_bytes` gave, or a StoredFormatError."""
        return _FRAME.unpack(data, cls, "summary of a reference file")
