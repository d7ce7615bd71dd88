"""When a monitor raises an alert."""

import math
import os
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from indep_agent.errors import InputError, suggest
from indep_agent.schema import Duration, Section
from indep_agent.topology.file_summary import FileSummary
from indep_agent.units import DAY, SECOND, format_duration, parse_duration, parse_instant

MIN_EFFECTS = {"pattern": 0.02, "strength": 0.1, "volume": 0.3}
# A week of five-minute windows fits.
MAX_WINDOWS_PER_PERIOD = 2_100
# A window of whole records can take a megabyte.
_MAX_WHOLE_RECORD_WINDOWS = 200
WINDOWS_BEFORE_ACCEPTING = 30
# Under `auto`, long windows do not hold an alert for most of a year.
_MONTH, _FEWEST_BEFORE_ACCEPTING = 30 * DAY, 5

_ESTIMATORS_WITH_TABLES = ("sketch", "exact")
_KEYS_THAT_COMPARE = (
    "pattern",
    "strength",
    "volume",
    "reference",
    "sensitivity",
    "hysteresis",
    "accept_after",
)
_SHORTHANDS: dict[str, dict[str, Any]] = {
    "auto": {"auto": True},
    "previous": {},
    "pinned": {"pinned": "first"},
}


class Reference(Section):
    """What a window is compared with. With no key set, the previous window that it does not overlap."""

    auto: bool = False
    trailing: Duration | None = None
    period: Duration | None = None
    pinned: int | Literal["first"] | None = None
    file: str | None = None
    # The topology file's folder, from which a relative `file` is found.
    _folder: Path = PrivateAttr(Path())
    _summary: FileSummary | None = PrivateAttr(None)

    @property
    def path(self) -> Path | None:
        """Where the file is, on a machine that holds it."""
        return None if self.file is None else self._folder / self.file

    @property
    def file_name(self) -> str:
        """What messages call the file."""
        return Path(self.file or "").name

    @property
    def summary(self) -> FileSummary | None:
        """The summary of the file, once it has been read."""
        return self._summary

    def use(self, summary: FileSummary) -> None:
        """Compare with this summary from here on. A worker calls it again whenever the file changes."""
        self._summary = summary

    @classmethod
    def from_shorthand(cls, written: Any) -> Any:
        if not isinstance(written, str):
            return written
        if written in ("trailing", "period"):
            raise InputError(f"say how long, as in {{{written}: 7d}}.")
        if written == "file" or Path(written).suffix:
            raise InputError("name a file as in {file: train.parquet}.")
        if written not in _SHORTHANDS:
            choices = ("auto", "previous", "trailing", "period", "pinned", "file")
            raise InputError(f"unknown reference {written!r}. {suggest(written, choices)}")
        return _SHORTHANDS[written]

    @field_validator("pinned", mode="plain")
    @classmethod
    def _first_or_a_time(cls, written: Any) -> int | str | None:
        return written if written in ("first", None) else parse_instant(written)

    @model_validator(mode="after")
    def _one_choice(self, info: ValidationInfo) -> Self:
        choices = self.trailing, self.period, self.pinned, self.file
        if self.auto + sum(choice is not None for choice in choices) > 1:
            raise InputError("give only one of 'auto', 'trailing', 'period', 'pinned' and 'file'.")
        if self.file is not None:
            if self.file in ("", "-") or not self.file.isprintable():
                raise InputError("'file' is the name of a file or a directory.")
            if info.context and os.path.isfile(info.context["origin"]):
                self._folder = Path(info.context["origin"]).absolute().parent
        return self


class Threshold(Section):
    """The range in which the excess should stay."""

    min: float | None = Field(None, gt=0, lt=1)
    max: float | None = Field(None, ge=0, lt=1)
    # How far back inside the range the excess must come for the alert to resolve.
    margin: float | None = Field(None, ge=0, lt=1)

    @property
    def room(self) -> float:
        """The width of the range."""
        return (1 if self.max is None else self.max) - (self.min or 0)

    @property
    def resolve_margin(self) -> float:
        """The margin, or its default."""
        return min(0.01, self.room / 4) if self.margin is None else self.margin

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min is None and self.max is None:
            raise InputError("give 'min', 'max' or both.")
        if self.min is not None and self.room <= 0:
            raise InputError("'min' must be less than 'max'.")
        if self.resolve_margin * ((self.min is not None) + (self.max is not None)) > self.room:
            raise InputError("'margin' is too wide for the range: the alert could never resolve.")
        return self


class Lasting(NamedTuple):
    """How long a condition must hold: so many windows in a row, or as many as cover a time."""

    windows: int = 1
    time: int = 0


def _windows_or_time(written: Any) -> Lasting:
    if type(written) is not int:
        return Lasting(time=parse_duration(written))
    if written < 0:
        raise InputError("expected a number of windows, or a duration such as 15m.")
    return Lasting(windows=max(written, 1))


def _switch_or_effect(written: Any) -> Any:
    if isinstance(written, bool) or (isinstance(written, int | float) and 0 < written < 1):
        return written
    if written in ("on", "off"):
        return written == "on"
    raise InputError("expected true, false, or the smallest effect worth an alert, between 0 and 1.")


Effect = Annotated[bool | float, BeforeValidator(_switch_or_effect)]


class Alerts(Section):
    """A monitor's `alerts`: which kinds are on, against what, and how they start and end."""

    pattern: Effect = True
    strength: Effect = True
    volume: Effect = True
    threshold: Threshold | None = None
    # For how long, by the wall clock, its topics may have no record. It replaces their learned habit.
    stale: Duration | None = None
    reference: Reference = Field(default_factory=lambda: Reference(auto=True))
    # The limits are divided by this, so more finds smaller changes and raises more false alerts.
    sensitivity: float = Field(1, ge=0.1, le=10)
    min_count: int = Field(100, ge=1)
    # How many records, or how much weight, tend to come together with the same values.
    burst: int = Field(1, ge=1, le=10**15)
    lasting: Annotated[Lasting, BeforeValidator(_windows_or_time)] = Field(Lasting(), alias="for")
    hysteresis: float = Field(0.25, ge=0, lt=1)
    accept_after: int | Literal["never"] | None = None

    @classmethod
    def from_shorthand(cls, written: Any) -> Any:
        if written is False or written == "off":
            return {"pattern": False, "strength": False, "volume": False}
        return {} if written is True or written == "on" else written

    @field_validator("accept_after", mode="plain")
    @classmethod
    def _never_or_a_duration(cls, written: Any) -> int | str | None:
        return written if written in ("never", None) else parse_duration(written)

    @field_validator("stale")
    @classmethod
    def _not_an_instant(cls, limit: int | None) -> int | None:
        if limit is not None and limit < SECOND:
            raise InputError("must be at least 1s.")
        return limit

    def min_effect(self, kind: Literal["pattern", "strength", "volume"]) -> float | None:
        """The smallest change worth an alert of this kind, or None if the kind is switched off."""
        setting = getattr(self, kind)
        return MIN_EFFECTS[kind] if setting is True else setting or None

    def windows_to_fire(self, step: int | None) -> int:
        """How many windows in a row must be in breach, when one closes every `step`."""
        if self.lasting.time and step:
            return math.ceil(self.lasting.time / step)
        return self.lasting.windows

    def patience(self, window: int) -> float:
        """Milliseconds for which an alert fires before the change is announced as the new normal."""
        if self.accept_after == "never" or self.reference.pinned is not None or self.reference.file:
            return math.inf
        if self.accept_after is None:
            longest = max(_MONTH, _FEWEST_BEFORE_ACCEPTING * window) if self.reference.auto else math.inf
            return min(max(WINDOWS_BEFORE_ACCEPTING * window, DAY), longest)
        return self.accept_after

    def check(self, *, window: int | None, slide: int | None, estimator: str, fields: bool) -> None:
        """Refuse an alert that this monitor cannot support. Those that are on by default just stay off."""
        comparing = [key for key in _KEYS_THAT_COMPARE if key in self.model_fields_set and getattr(self, key)]
        asked = comparing + ["threshold"] * (self.threshold is not None) + ["burst"] * (self.burst > 1)
        if fields and (keys := [key for key in ("strength", "threshold") if key in asked]):
            raise InputError(f"alerts.{keys[0]} needs 'columns'. With 'fields', 'pattern' covers every tie.")
        if not fields and "volume" in comparing:
            raise InputError("alerts.volume needs 'fields', such as 'fields: all'.")
        if asked and estimator not in _ESTIMATORS_WITH_TABLES:
            raise InputError(
                f"alerts.{asked[0]}: the {estimator} estimator keeps no cells and has no noise floor, "
                "so it cannot raise alerts. Use 'estimator: sketch' or 'estimator: exact'."
            )
        if self.reference.file:
            if isinstance(self.accept_after, int):
                raise InputError("alerts.accept_after: a reference file never moves. Remove one of the two.")
            # A file can be compared with the whole stream too.
            comparing = [key for key in comparing if key == "volume"]
        if window is not None:
            most = _MAX_WHOLE_RECORD_WINDOWS if fields else MAX_WINDOWS_PER_PERIOD
            self._check_reference(window, slide or window, most)
        elif comparing:
            raise InputError(
                f"alerts.{comparing[0]} needs a 'window', as it compares one window with another. "
                "A monitor of the whole stream can have a 'threshold', or a file as its 'reference'."
            )
        elif self.lasting.time:
            raise InputError("alerts.for: without a 'window', give a number of estimates, not a duration.")

    def _check_reference(self, window: int, step: int, most: int) -> None:
        reference = self.reference
        for key, length in (("trailing", reference.trailing), ("period", reference.period)):
            if length is not None and length < window:
                raise InputError(
                    f"alerts.reference.{key} must be at least as long as the window "
                    f"({format_duration(window)})."
                )
        if reference.period is not None:
            if reference.period % step:
                raise InputError(
                    "alerts.reference.period must be a whole multiple of the time between windows "
                    f"({format_duration(step)})."
                )
            if reference.period // step > most:
                raise InputError(
                    f"alerts.reference.period would keep {reference.period // step:,} windows; the limit is "
                    f"{most:,}. Use a shorter period, or a longer window or slide."
                )
        if reference.pinned is not None and isinstance(self.accept_after, int):
            raise InputError("alerts.accept_after: a pinned reference never moves. Remove one of the two.")
