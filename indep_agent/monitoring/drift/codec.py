"""Alert state and references as bytes: a version byte, MessagePack, and an XXH3 checksum of both."""

import msgspec
import numpy as np
import pyarrow as pa

from indep_agent.frames import Frame
from indep_agent.monitoring.drift.window.profile import Axis, Profile
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.monitoring.record import AlertKind, Label

_FRAME = Frame(version=1, checksum="after")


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
    # The end of the last window that closed.
    last_end: int | None = None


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
    return _FRAME.unpack(stored, AlertState, "alert state")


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
    read = _FRAME.unpack(stored, _Snapshot, "alert state")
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
    return _FRAME.seal(msgspec.msgpack.encode(content, order="deterministic"))
