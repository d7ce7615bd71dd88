"""What the judge needs from anything that it watches.

To watch something new, write a `Signal` with its `Summary`, and list it in `monitoring.signals`. Learning,
rhythms, references, limits, `for`, hysteresis, acceptance and storage then come with the judge.
`signals.volume` is a short example.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar

import msgspec

from indep_agent.monitoring.drift.per_cell import MAX_CELLS, CellNoise, PerCell
from indep_agent.monitoring.record import AlertKind, Cell
from indep_agent.sketches.base import Estimate, Estimator
from indep_agent.sketches.table import Table

T = TypeVar("T")


@dataclass(frozen=True)
class Window:
    """The records of one segment from `start` to `end`, in epoch milliseconds. There may be none."""

    start: int
    end: int
    sketch: Estimator
    # False if the input began or ended within it, so that its number of records means nothing.
    is_whole: bool = True
    _derived: dict[Callable[..., Any], Any] = field(default_factory=dict, repr=False)

    @cached_property
    def view(self) -> tuple[Estimate, Table | None]:
        """The sketch's figures, and its table if it keeps one."""
        return self.sketch.view()

    def once(self, derive: Callable[["Window"], T]) -> T:
        """`derive(self)`, worked out only the first time that it is asked for."""
        if derive not in self._derived:
            self._derived[derive] = derive(self)
        return self._derived[derive]


class Summary(ABC):
    """What a signal keeps of one window, or of a pool of several. It is bounded, and never changed."""

    start: int
    end: int

    @abstractmethod
    def joined(self, newer: Self, *, keeping: float) -> Self:
        """The pool of this summary, faded to the share `keeping`, and a newer one."""

    def changed_to(self, window: Self) -> Self:
        """The pool that replaces this one once the change in a window is taken as normal."""
        return window

    def trimmed(self, cells: int) -> Self:
        """A smaller copy, of about this many cells, for when many summaries are kept."""
        return self

    def mixed(self, other: Self, *, like: Self) -> Self | None:
        """The mixture of two summaries that is nearest to `like`, if that is nearer than either."""
        return None

    def except_for(self, subjects: Collection[str], other: Self) -> Self:
        """This summary, with whatever concerns these subjects taken from the other."""
        return self

    def narrowed(self, *, ignored: Collection[str], presence_only: Collection[str]) -> Self:
        """This summary without some fields, and with only the presence and type of some others."""
        return self

    def standing_for(self, windows: Sequence[Self]) -> Self:
        """This summary of a whole file, as the pool of windows that are like these."""
        return self


class Statistic(NamedTuple):
    """One measure of how far a window is from its reference, with how to set its limit.

    The limit is `factor` times what the statistic reaches in most calm windows, and at least `chance`.
    """

    evidence: float
    # What the limit is learned from. It differs from the evidence if that counts only gross cases.
    noise: float
    # The limit that would do if the records were independent draws.
    chance: float
    factor: float
    # Whether the limit is measured from the median of calm windows, and not from 0.
    centred: bool = False
    # Whether it adds up consecutive windows.
    running: bool = False
    # If the signal has divided the evidence by a learned noise, that divisor. History is kept multiplied by
    # it, so that old windows stay comparable as the noise is learned.
    unit: float = 1.0
    # The limit for an error whose size is known, such as that of a sketch's sampling. It is added to the rest
    # of the limit in quadrature, and is not widened while the baseline is learning.
    known: float = 0.0


class Finding(NamedTuple):
    """What a departure says about one alert. Any of its statistics can start it."""

    kind: AlertKind
    # The size of the change, as a share of the records.
    effect: float
    # By a name that no other finding of the signal uses.
    statistics: Mapping[str, Statistic]
    # The name of one statistic, and the effect that one unit of its evidence stands for. That turns its
    # limit into the smallest effect that the comparison can show.
    effect_scale: tuple[str, float]
    # Tells apart several alerts of one kind, such as those of different fields.
    subject: str = ""


class Verdict(NamedTuple):
    """A finding held against its limits."""

    finding: Finding
    # Each statistic's evidence over its limit.
    scores: Mapping[str, float]
    # The evidence from which each would start the alert.
    limits: Mapping[str, float]
    # The score and the effect that an alert needs. The effect is 0 if the kind is switched off.
    score_needed: float
    effect_needed: float
    # About the smallest effect that this comparison is sure to show.
    resolution: float

    @property
    def score(self) -> float:
        """The highest of its scores."""
        return max(self.scores.values())

    @property
    def is_breach(self) -> bool:
        """Whether the window would start the alert."""
        return 0 < self.effect_needed <= self.finding.effect and self.score > self.score_needed

    def eased(self, share: float) -> "Verdict":
        """The verdict if this share of the evidence were enough."""
        limits = {name: share * limit for name, limit in self.limits.items()}
        return self._replace(limits=limits, score_needed=share * self.score_needed)

    @property
    def detectable(self) -> float:
        """About the smallest effect that would start the alert."""
        return max(self.effect_needed, self.resolution)


# A value that an alert fired on: its column, its hash, and the fewest records of it that can show a recovery.
NeededValue = tuple[int, int, float]


class Explanation(NamedTuple):
    """What an alert says as it starts."""

    message: str
    # Fields of its event, by their names in `AlertEvent`.
    details: Mapping[str, Any] = {}
    cells: Sequence[Cell] = ()
    needed_values: Sequence[NeededValue] = ()


S = TypeVar("S", bound=Summary)


@dataclass
class Departure(ABC, Generic[S]):
    """How a window differs from one reference."""

    window: S
    reference: S
    findings: Sequence[Finding] = ()
    # How badly the reference predicts the window, as an effect beyond chance. It ranks references.
    misfit: float = 0.0
    # Whether the misfit is neither chance nor trifling, so that the window may be part of a rhythm.
    is_real: bool = False

    @abstractmethod
    def explain(self, verdict: Verdict) -> Explanation:
        """Say what changed."""

    def causes(self, verdicts: Sequence[Verdict], firing: Collection[str]) -> Sequence[Verdict]:
        """The breaches that need an alert of their own, given the subjects that have one already."""
        return [verdict for verdict in verdicts if verdict.is_breach]

    def has_values(self, needed: Sequence[NeededValue]) -> bool:
        """Whether the window has enough records of the values that an alert fired on."""
        return True

    def squared_errors(self, most: float) -> PerCell:
        """What the window says of each cell's noise. `most` caps a square, in units of the noise so far."""
        return PerCell()

    def running_sums(self, before: PerCell) -> PerCell:
        """The faded sums of each cell's residuals, with this window's added."""
        return PerCell()

    def tracked(self) -> Mapping[str, float]:
        """Further figures whose usual values are to be learned, though they start no alert."""
        return {}

    def is_as_large_as(self, change: Self, gross: float) -> bool:
        """Whether this step between two firing windows is about as large as the change that fired."""
        return self.is_real and self.misfit > min(change.misfit / 2, gross)


class Rule(NamedTuple):
    """What one kind of alert needs."""

    # The smallest effect that fires. None switches the kind off.
    min_effect: float | None
    # The same while the baseline is learning.
    gross_effect: float
    # Whether an effect near the minimum needs more evidence. See `Tuning.small_effect_penalty`.
    doubts_small_effects: bool = True
    # How many times `hysteresis` is taken off the score at which the alert resolves. The highest of many
    # statistics is steady, but a single one would flap with 1.
    hysteresis_steps: int = 1


class Comparison(NamedTuple, Generic[S]):
    """A window's departure from the reference that was chosen, and the verdicts on it."""

    departure: Departure[S]
    verdicts: Sequence[Verdict]
    # The time that the reference covers.
    span: tuple[int, int]
    # The high quantile, over calm windows, of each figure in `tracked`. Empty until they are learned.
    usual: Mapping[str, float]


class BlindSpot(NamedTuple):
    """A warning of what a monitor cannot see, and whether one of its columns says nothing at all."""

    warning: str
    loses_a_column: bool = False


Ending = Literal[
    "recovered",
    "accepted",
    "expired",
    "drifted",
    "odd start",
    "withdrawn",
    "superseded",
    "settings changed",
    "records stopped",
]


class Signal(ABC, Generic[S]):
    """One thing that a monitor measures in each window of one segment. It keeps no state of its own."""

    # Goes before the names of its stored parts, so it can never change.
    prefix: str
    rules: Mapping[AlertKind, Rule]
    # Whether a window needs `min_count` records to be judged. If not, empty windows are judged too.
    needs_records = True
    # Whether it follows the monitor's `reference`. If not, it always learns a baseline.
    follows_reference = True
    # Whether the start of an open window is judged too, for gross changes.
    is_judged_early = False
    # Whether calm windows that came near to firing are kept out of the baseline, as faults that were missed.
    # A signal whose noise has heavy tails must learn from them, or its limits stay too low.
    skips_borderline_windows = True
    # The most cells whose noise is learned.
    noise_cells = MAX_CELLS

    @abstractmethod
    def summarise(self, window: Window, like: S | None) -> S | None:
        """The window's summary, or None if it says nothing. It is about to be compared with `like`."""

    @abstractmethod
    def compare(self, window: S, reference: S, noise: CellNoise) -> Departure[S]:
        """How the window departs from the reference, given how much each cell usually varies."""

    @abstractmethod
    def describe(self, subject: str) -> str:
        """What an alert is about, to fill "Nothing is known of ...": say, "the tie between a and b"."""

    @abstractmethod
    def to_stored(self, summary: S) -> msgspec.Struct:
        """A summary's stored form. Fields with defaults may be added to it, and nothing else may change."""

    @abstractmethod
    def from_stored(self, stored: msgspec.Raw) -> S:
        """The summary whose stored form has this MessagePack."""

    def upgrade(self, parts: Mapping[str, bytes]) -> Mapping[str, bytes]:
        """Its stored parts, with those of earlier releases converted to today's format."""
        return parts

    def figures(self, window: Window, comparison: Comparison[S] | None) -> dict[str, Any]:
        """What it adds to the window's record, by the names in `EstimateRecord`."""
        return {}

    def blind_spots(self, window: Window, comparison: Comparison[S]) -> Sequence[BlindSpot]:
        """The changes that this comparison could not show."""
        return ()
