"""Looks a sample over: its time and window, and how to read each column or why to leave it out."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import ClassVar

from indep_agent.data.columns import Column, Ints
from indep_agent.discovery import clues
from indep_agent.discovery import column_kinds as kinds
from indep_agent.discovery.event_time import Candidate, Clock, as_times, choose_clock, choose_window
from indep_agent.discovery.measures import some_rows
from indep_agent.discovery.restatements import Calendar, restatements
from indep_agent.discovery.sample import Sample, labels_of
from indep_agent.errors import InputError, suggest
from indep_agent.progress import Progress, no_progress
from indep_agent.records.numbers import to_numbers
from indep_agent.units import parse_duration

# Enough to tell one reading of a column from another.
_TEST_ROWS = 20_000
_MOST_PARTNERS = 40


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What the user has decided. The rest is worked out."""

    # Compare just these, and leave none of them out for being an identifier or a restatement.
    columns: Collection[str] | None = None
    codes: Collection[str] = ()
    measurements: Collection[str] = ()
    time: str | None = None
    # Follow the Kafka timestamps, whatever times the records hold.
    kafka_time: bool = False
    window: str | None = None
    # Rank only the ties with this column.
    target: str | None = None
    # As a monitor's keys of these names.
    given: str | None = None
    unit: str | None = None

    @property
    def roles(self) -> list[str]:
        """The columns that are the target, the `given` and the unit, as far as there are any."""
        return [name for name in (self.target, self.given, self.unit) if name is not None]

    @property
    def wanted(self) -> list[str] | None:
        """The fields to read, or None for all."""
        return None if self.columns is None else [*self.columns, *filter(None, [self.time]), *self.roles]


@dataclass
class Survey:
    """What a sample holds."""

    # Some of the reasons in `left_out`.
    UNIQUE: ClassVar = "unique"
    ROW_NUMBER: ClassVar = "a row number"
    EVENT_ID: ClassVar = "an event's identifier"

    sample: Sample
    choices: Choices
    clock: Clock | None = None
    # Of each row of the uniform sample.
    times: Ints | None = None
    window: str | None = None
    # The columns to compare, as their monitors would see them.
    columns: dict[str, Column] = field(default_factory=dict)
    bins: dict[str, tuple[float, ...]] = field(default_factory=dict)
    # The columns that `choices` names as such. They are not among those to compare.
    given: Column | None = None
    unit: Column | None = None
    # The columns of many numbers that are read as categories.
    codes: list[str] = field(default_factory=list)
    # For each column that says the same as another, that other.
    restated: dict[str, str] = field(default_factory=dict)
    # The columns that only tell the time of day, or the like.
    clock_parts: set[str] = field(default_factory=set)
    # Why each of the other fields is not among the columns.
    left_out: dict[str, str] = field(default_factory=dict)
    # The fields whose values move on with time, so that no window is like the last: other times, parts of the
    # date, and counters.
    follows_time: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def scale(self) -> float:
        """How many rows of the source each row of the sample stands for."""
        return self.sample.total / len(self.sample.rows)

    def is_restated(self, names: Collection[str]) -> bool:
        """Whether a tie between these columns only repeats another, or is between parts of the time."""
        originals = {self.restated.get(name, name) for name in names}
        if originals <= self.clock_parts:
            return True
        if len(originals) > 1:
            return not self.restated.keys().isdisjoint(names)
        # Of the columns that say the same, one pair stands for all.
        (original,) = originals
        return set(names) != {original, next(name for name, of in self.restated.items() if of == original)}

    def notes_on_reading(self) -> list[str]:
        """Sentences for the user on what was read, and what could not be."""
        thinned = [f"Looked at a random {len(self.sample.rows):,} of the {self.sample.total:,} rows."]
        return [*self.sample.notes, *(thinned if self.scale > 1 else []), *self.doubts]

    def notes(self) -> list[str]:
        """Those, and sentences on how each column is compared or why it is not."""
        sample = self.sample
        order = sample.names.index
        listings = {
            f"Cut into up to {kinds.BINS} bins of about equal size (overrule with --codes)": list(self.bins),
            "Read as codes (overrule with --measurements)": self.codes,
            "Restatements": [f"{name} (of {other})" for name, other in self.restated.items()],
            "Left out the lists, which a monitor can watch with 'each'": list(sample.lists),
            "Left out as too long for a category": list(sample.too_long),
            "Left out": [f"{name} ({self.left_out[name]})" for name in sorted(self.left_out, key=order)],
        }
        return [
            *self.notes_on_reading(),
            *(f"{title}: {', '.join(names)}." for title, names in listings.items() if names),
        ]


def survey(sample: Sample, choices: Choices, progress: Progress = no_progress) -> Survey:
    """Decide all that can be decided before any two columns are ranked."""
    found = Survey(sample, choices)
    progress("Looking at the columns", None)
    for name in (*choices.codes, *choices.measurements, *filter(None, [choices.time]), *choices.roles):
        if name not in sample.names:
            raise InputError(f"There is no column {name!r}. {suggest(name, sample.names)}")
    if both := set(choices.codes) & set(choices.measurements):
        raise InputError(f"{min(both)!r} cannot be in both --codes and --measurements.")
    columns = {name: labels_of(sample.rows, name) for name in sample.names}
    _find_time(found, columns, choices)
    chosen = {*(choices.columns or columns), *choices.roles} - {choices.unit}
    found.left_out = {name: why for name, why in found.left_out.items() if name in chosen}
    chosen -= found.left_out.keys()
    _read_columns(found, {name: column for name, column in columns.items() if name in chosen}, choices)
    if choices.given is not None:
        # A date is no column to rank, and makes good strata.
        found.left_out.pop(choices.given, None)
        found.given = found.columns.pop(choices.given, columns[choices.given])
    found.unit = None if choices.unit is None else columns[choices.unit]
    found.follows_time.sort(key=sample.names.index)
    return found


def _find_time(found: Survey, columns: dict[str, Column], choices: Choices) -> None:
    sample, candidates = found.sample, dict[str, Candidate]()
    for name, column in columns.items():
        if name in (*choices.codes, *choices.measurements):
            continue
        try:
            if candidate := as_times(name, column, sample.options, insist=name == choices.time):
                candidates[name], found.left_out[name] = candidate, "a time"
        except InputError as doubt:
            if name == choices.time:
                raise
            found.left_out[name] = "a time"
            found.doubts.append(str(doubt))
    if choices.kafka_time:
        found.clock = Clock(None)
    elif choices.time is None:
        found.clock = choose_clock(candidates, sample.rows)
    elif choices.time in candidates:
        found.clock = Clock(candidates[choices.time].field)
    else:
        raise InputError(
            f"--time: the values of {choices.time!r} are not times. Give --time-format to read them."
        )
    if found.clock:
        found.times = found.clock.read(sample.rows)
        found.window = choose_window(found.times, found.scale)
    found.window = choices.window or found.window
    event_time = found.clock and found.clock.field and found.clock.field.field
    found.follows_time += [name for name in found.left_out if name != event_time]


def _read_columns(found: Survey, columns: dict[str, Column], choices: Choices) -> None:
    rows = some_rows(len(found.sample.rows), _TEST_ROWS)
    numeric = {}
    for name, column in columns.items():
        if len(column.dictionary) == 1:
            found.left_out[name] = "constant"
            # The year, in a sample of a few weeks.
            found.follows_time += [name] if clues.suggests_a_calendar(name) else []
        elif name in choices.codes:
            found.codes.append(name)
        elif numbers := kinds.as_numbers(column, insist=name in choices.measurements):
            numeric[name] = numbers
            if name not in choices.measurements and kinds.is_row_number(numbers):
                found.left_out[name] = found.ROW_NUMBER
                found.follows_time.append(name)
            else:
                found.bins[name] = kinds.edges_of(numbers.values)
        elif name in choices.measurements:
            raise InputError(f"--measurements: {name!r} holds values that are not numbers.")
        elif kinds.is_unique(column):
            found.left_out[name] = found.UNIQUE

    useful = [name for name in columns if name not in found.left_out]
    partners = {
        name: kinds.read_as(columns[name][rows], name, found.bins).codes for name in useful[:_MOST_PARTNERS]
    }
    for name in [name for name in found.bins if name not in choices.measurements]:
        others = [codes for other, codes in partners.items() if other != name]
        if kinds.is_code(name, numeric[name], columns[name], others, rows):
            del found.bins[name]
            if kinds.is_unique(columns[name]):
                found.left_out[name] = found.UNIQUE
            else:
                found.codes.append(name)

    found.columns = {name: kinds.read_as(columns[name], name, found.bins) for name in useful}
    insisted = {*(choices.columns or ()), *choices.codes, *choices.measurements, *choices.roles}
    _leave_out_passing(found, [name for name in useful if name not in (*found.left_out, *insisted)])
    found.bins = {name: edges for name, edges in found.bins.items() if name not in found.left_out}
    found.codes = [name for name in found.codes if name not in found.left_out]
    found.columns = {name: column for name, column in found.columns.items() if name not in found.left_out}


def _leave_out_passing(found: Survey, names: list[str]) -> None:
    """Leave out the columns whose values come and go with time, so that no window is like another."""
    calendar = None if found.times is None else Calendar(found.times)
    for name in names:
        column = found.columns[name]
        values, follows_time = len(column.dictionary), False
        is_time_unit = clues.suggests_a_time_unit(name) and values <= 61
        if calendar and (is_time_unit or calendar.decides(column)):
            found.clock_parts.add(name)
            in_a_window = calendar.values_in_a_window(column, parse_duration(found.window))
            if is_time_unit or in_a_window <= 2:
                found.left_out[name] = "a part of a time" if is_time_unit else "changes only with the time"
            # A version that changed once or twice is decided by the time too, and is worth watching.
            follows_time = 3 * in_a_window <= 2 * values and (values > 3 or clues.suggests_a_calendar(name))
        if name not in found.left_out and kinds.is_short_lived(column, found.times):
            found.left_out[name] = found.EVENT_ID if values > 100 else "its values never recur"
            follows_time |= name in found.bins or name in found.codes
        found.follows_time += [name] if follows_time else []


def find_restatements(found: Survey, progress: Progress = no_progress) -> None:
    """Fill in `restated`. It compares every two columns, and only a ranking needs it."""
    rows = some_rows(len(found.sample.rows), _TEST_ROWS)
    numbers = {}
    for name in found.columns.keys() - found.codes:
        labels = labels_of(found.sample.rows, name)
        values, words = to_numbers(labels.dictionary.labels)
        if not words.any():
            numbers[name] = values[labels.codes[rows]]
    columns = {name: column[rows] for name, column in found.columns.items()}
    order = sorted(columns, key=lambda name: name not in found.clock_parts)
    found.restated = restatements({name: columns[name].codes for name in order}, numbers, progress)
