"""The stored form of alerts and references, and the conversions between it and the live classes.

Each part is a version byte, one of the structs here as MessagePack, and a checksum. The structs' field names
are part of the format, and the live classes are free to change. A field with a default may be added to a
struct. Any other change needs a new version, and a conversion of the old one in `Signal.upgrade`.

alerts                  the alerts of all of a segment's signals
<prefix>baseline        a signal's model, quarantine and candidate
<prefix>visits          when the regimes of its rhythm came
<prefix>regime.<n>      the pool of one regime, as the signal stores a summary
<prefix>reference.<t>   a kept window that ends at that time, in the same form
<prefix>firing          beside kept windows, the last window of the alert that is firing
<prefix>accepted        the changes that were accepted against a reference file

The baseline that judges the start of open windows has the same parts, after "early.".
"""

from collections.abc import Mapping
from typing import Any, Self, TypeVar

import msgspec
import numpy as np

from indep_agent.frames import Frame, damaged
from indep_agent.monitoring.drift.model import Model, Update
from indep_agent.monitoring.drift.per_cell import CellNoise, PerCell
from indep_agent.monitoring.drift.signal import Signal, Summary
from indep_agent.monitoring.drift.tuning import Tuning

VERSION = 3
ALERTS, BASELINE, VISITS, REGIME, WINDOW = "alerts", "baseline", "visits", "regime.", "reference."
FIRING = "firing"

_FRAME = Frame(version=VERSION, checksum="after")
_NARROW = {"i": "<i2", "u": "<u8", "f": "<f4"}
_NIL = msgspec.Raw(msgspec.msgpack.encode(None))

T = TypeVar("T")


class Array(msgspec.Struct, array_like=True):
    """Numbers, in the narrowest type that loses nothing."""

    type: str
    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, numbers: np.ndarray) -> Self:
        narrow = numbers.astype(_NARROW[numbers.dtype.kind])
        if not np.array_equal(narrow, numbers, equal_nan=numbers.dtype.kind == "f"):
            narrow = numbers.astype(numbers.dtype.newbyteorder("<"))
        return cls(narrow.dtype.str, narrow.shape, narrow.tobytes())

    def numbers(self) -> np.ndarray:
        """The numbers, at 64 bits."""
        narrow = np.frombuffer(self.data, self.type).reshape(self.shape)
        return narrow.astype(f"{narrow.dtype.kind}8")


class StoredAlert(msgspec.Struct):
    """An `Alert`."""

    id: str
    began: int
    breaches: int = 0
    firing: bool = False
    max_resolution: float = msgspec.field(default=1, name="max_blur")
    # Version 1 did not keep it.
    effect: float | None = None
    needed_values: list[tuple[int, int, float]] = msgspec.field(default_factory=list, name="witnesses")
    is_still_gross: bool = False
    is_accepted: bool = False
    trend: tuple[float, float, int, float] | None = None
    further_breaches: int = 0


class StoredAlerts(msgspec.Struct):
    """What one segment remembers beside its references. `Alerting` and `Assessor` say what each field is."""

    reference: tuple[int | None, int | None, int | str | None] | None
    # By the kind, with a colon and the subject if there is one.
    alerts: dict[str, StoredAlert] = msgspec.field(default_factory=dict, name="incidents")
    fired: int = 0
    first_pane: int | None = None
    first_time: int | None = None
    earliest: list[int] = []
    normal_from: int | None = None
    last_end: int | None = None
    first_is_vetted: bool = False
    too_small: int = 0
    first_window: tuple[int, int, int] | None = None
    early: tuple[int, int, int] | None = None


class StoredCells(msgspec.Struct):
    """A `PerCell`."""

    keys: Array
    numbers: Array


class StoredModel(msgspec.Struct):
    """A `Model`. The pool is in its signal's own form, or nil."""

    pool: msgspec.Raw
    squares: StoredCells
    windows: StoredCells
    running: StoredCells
    history: Array
    names: list[str]
    drifting_for: int = 0


class StoredUpdate(msgspec.Struct):
    """An `Update`."""

    window: msgspec.Raw
    squares: StoredCells
    figures: list[tuple[str, float]]


class StoredBaseline(msgspec.Struct, kw_only=True):
    """A `Baseline`, without its rhythm."""

    model: StoredModel
    quarantine: list[StoredUpdate]
    candidate: StoredModel | None
    taken_until: int | None
    borderline_in_a_row: int
    early_alerts: int
    jumps: int
    is_in_a_rhythm: bool
    second_start: StoredModel | None = None
    first_noise: float = 1.0


class StoredVisits(msgspec.Struct):
    """A `Rhythm`'s table of visits, and the reading of the clock at its last window."""

    visits: Array
    last_reading: int | None


def dump(content: msgspec.Struct) -> bytes:
    """A struct as a part."""
    return _FRAME.seal(msgspec.msgpack.encode(content, order="deterministic"))


def load(part: bytes, shape: type[T]) -> T:
    """The struct in a part."""
    return _FRAME.unpack(part, shape, "alert state")


def decode(stored: msgspec.Raw, shape: type[T]) -> T:
    """A signal's own struct, from inside a part."""
    try:
        return msgspec.msgpack.decode(stored, type=shape)
    except msgspec.DecodeError as error:
        raise damaged("alert state", str(error)) from None


def load_summary(part: bytes, signal: Signal[Any]) -> Summary:
    """The summary in a part of its own."""
    return signal.from_stored(load(part, msgspec.Raw))


def load_windows(parts: Mapping[str, bytes], signal: Signal[Any]) -> list[Summary]:
    """The kept windows among a signal's parts, oldest first."""
    windows = [load_summary(part, signal) for name, part in parts.items() if name.startswith(WINDOW)]
    return sorted(windows, key=lambda window: window.end)


def store_model(model: Model, signal: Signal[Any]) -> StoredModel:
    """A model's stored form."""
    noise = map(_store_cells, (model.noise.squares, model.noise.windows, model.noise.running))
    squares, windows, running = noise
    pool = store_summary(model.pool, signal)
    history = Array.of(model.history)
    return StoredModel(pool, squares, windows, running, history, list(model.names), model.drifting_for)


def load_model(stored: StoredModel, signal: Signal[Any], tuning: Tuning) -> Model:
    """What `store_model` was given."""
    noise = CellNoise(*map(_load_cells, (stored.squares, stored.windows, stored.running)))
    pool = summary_of(stored.pool, signal)
    return Model(tuning, pool, noise, stored.history.numbers(), tuple(stored.names), stored.drifting_for)


def store_update(update: Update, signal: Signal[Any]) -> StoredUpdate:
    """An update's stored form."""
    window = store_summary(update.window, signal)
    return StoredUpdate(window, _store_cells(update.squares), list(update.figures.items()))


def load_update(stored: StoredUpdate, signal: Signal[Any]) -> Update:
    """What `store_update` was given."""
    return Update(summary_of(stored.window, signal), _load_cells(stored.squares), dict(stored.figures))


def store_summary(summary: Summary | None, signal: Signal[Any]) -> msgspec.Raw:
    """A summary, or None, as a field of a stored struct."""
    if summary is None:
        return _NIL
    return msgspec.Raw(msgspec.msgpack.encode(signal.to_stored(summary), order="deterministic"))


def summary_of(stored: msgspec.Raw, signal: Signal[Any]) -> Summary | None:
    """What `store_summary` was given."""
    return None if stored == _NIL else signal.from_stored(stored)


def _store_cells(cells: PerCell) -> StoredCells:
    return StoredCells(Array.of(cells.keys), Array.of(cells.numbers))


def _load_cells(stored: StoredCells) -> PerCell:
    return PerCell(stored.keys.numbers(), stored.numbers.numbers())
