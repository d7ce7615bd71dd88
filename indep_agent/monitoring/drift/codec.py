"""Alert state and references as bytes: a version byte, MessagePack, and an XXH3 checksum of both."""

from typing import TypeVar

import msgspec
import numpy as np
import pyarrow as pa
import xxhash

from indep_agent.errors import StoredFormatError
from indep_agent.monitoring.drift.window.profile import Axis, Profile
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.monitoring.record import AlertKind, Label

VERSION = 1

_CHECKSUM_BYTES = 8
_Stored = TypeVar("_Stored", bound=msgspec.Struct)


class Incident(msgspec.Struct):
    id: str
    # The end of the first window in breach; 0 for the whole stream.
    began: int
    breaches: int = 0
    firing: bool = False
    # A comparison with more blur than this has too few records to resolve it.
    max_blur: float = 1


class AlertState(msgspec.Struct):
    # The setting that the kept references were chosen under.
    reference: tuple[int | None, int | None, int | str | None] | None
    incidents: dict[AlertKind, Incident] = {}
    # How many alerts have fired. It tells apart the incidents of a monitor that has no windows.
    fired: int = 0
    # The start of the first pane that had records.
    first_pane: int | None = None


class _Axis(msgspec.Struct):
    hashes: bytes
    labels: list[Label]
    counts: bytes
    complete: bool


class _Snapshot(msgspec.Struct):
    start: int
    end: int
    count: int
    excess: float
    noise_floor: float
    sketch_error: float
    axes: list[_Axis]
    cells: bytes
    counts: list[int]
    scale: float
    doubt: float


def dump_state(state: AlertState) -> bytes:
    return _seal(state)


def load_state(stored: bytes) -> AlertState:
    return _open(stored, AlertState)


def dump_snapshot(window: Snapshot) -> bytes:
    profile = window.profile
    axes = [
        _Axis(
            axis.hashes.astype("<u8").tobytes(),
            axis.labels.to_pylist(),
            axis.counts.astype("<f8").tobytes(),
            axis.complete,
        )
        for axis in profile.axes
    ]
    return _seal(
        _Snapshot(
            start=window.start,
            end=window.end,
            count=profile.count,
            excess=window.excess,
            noise_floor=window.noise_floor,
            sketch_error=window.sketch_error,
            axes=axes,
            cells=profile.cells.astype("<u2").tobytes(),
            counts=profile.counts.astype(np.uint64).tolist(),
            scale=profile.scale,
            doubt=profile.doubt,
        )
    )


def load_snapshot(stored: bytes) -> Snapshot:
    read = _open(stored, _Snapshot)
    axes = tuple(
        Axis(
            np.frombuffer(axis.hashes, "<u8"),
            pa.array(axis.labels, pa.string()),
            np.frombuffer(axis.counts, "<f8"),
            axis.complete,
        )
        for axis in read.axes
    )
    cells = np.frombuffer(read.cells, "<u2").astype(np.int64).reshape(-1, len(axes))
    profile = Profile(read.count, axes, cells, np.array(read.counts, float), read.scale, read.doubt)
    return Snapshot(read.start, read.end, profile, read.excess, read.noise_floor, read.sketch_error)


def _seal(content: msgspec.Struct) -> bytes:
    body = bytes([VERSION]) + msgspec.msgpack.encode(content, order="deterministic")
    return body + xxhash.xxh3_64_digest(body)


def _open(stored: bytes, kind: type[_Stored]) -> _Stored:
    body, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
    if not body or xxhash.xxh3_64_digest(body) != checksum:
        raise StoredFormatError("The stored alert state is damaged: its checksum does not match.")
    if body[0] != VERSION:
        raise StoredFormatError(
            f"The stored alert state has format {body[0]}, and this release reads format {VERSION}. "
            "Upgrade indep-agent."
        )
    try:
        return msgspec.msgpack.decode(body[1:], type=kind)
    except msgspec.DecodeError as error:
        raise StoredFormatError(f"The stored alert state is damaged: {error}.") from None
