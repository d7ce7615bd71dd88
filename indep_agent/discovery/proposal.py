"""The topology that `discover --write` and `watch` propose, and what it would have done on the sample."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median_low
from typing import Any

from indep_agent.data.record_fields import MAX_FIELDS
from indep_agent.discovery.event_time import choose_grace
from indep_agent.discovery.selection import whole_record_keys, wide_ties
from indep_agent.discovery.sources import NEW_ROW_OPERATIONS, OPERATION
from indep_agent.discovery.survey import Survey
from indep_agent.discovery.topology_text import topology_text
from indep_agent.discovery.trial import Result, Trial
from indep_agent.errors import InputError
from indep_agent.incidents.gathering import incidents_of
from indep_agent.progress import Progress, no_progress
from indep_agent.records.documents.paths import TOPIC
from indep_agent.topology import Topology, parse_topology
from indep_agent.topology.topics import is_pattern
from indep_agent.units import parse_duration

# The name of the monitor that watches the whole record.
WHOLE_RECORD = "record"

_MOST_TRIPLES = 3
# The share of the sample's windows in which the monitor of one tie may fire.
_MAX_FIRING = 0.02
# A trial takes time for each pair of fields in each window, so a wide record is tried on fewer windows. If
# that leaves too few to learn from, it is not tried: the worker will show the same, without the wait.
_PAIR_WINDOWS_TRIED = 100_000
_FEWEST_WINDOWS, _MOST_WINDOWS = 20, 365
_MOST_INCIDENTS = 5

_NO_TIME = (
    "The file has no event time, so the monitors cover the whole stream. Give one a window, such as "
    "`window: 1h`, to have it alert on change; a worker then uses the Kafka timestamps."
)
_OUT_OF_ORDER = (
    "{:.0%} of the records are so far out of time order that a worker may leave them out as late. "
    "Choose another --time, or set a longer 'grace'."
)
_TOO_WIDE = (
    "There are too many fields to try the alerts here. `scan` or a worker shows what would have fired."
)
_TOO_SHORT = "The sample is too short to try the alerts on: no window had an earlier one to compare with."


@dataclass(frozen=True)
class Proposal:
    """A topology's text, and sentences for the user on how it was chosen and how it fared."""

    text: str
    notes: list[str]
    # What would have fired on the sample.
    outcome: list[str]

    def write(self, path: Path) -> None:
        """Write the topology to a file that does not exist yet."""
        try:
            with path.open("x", encoding="utf-8") as target:
                target.write(self.text)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def name_for_file(file_name: str) -> str:
    """The default name of a topology that was proposed for a file."""
    return re.sub(r"[^A-Za-z0-9_-]+", "-", file_name.partition(".")[0]).strip("-")[:100] or "stream"


def name_for_topics(topics: str) -> str:
    """The default name of the topology that watches a topic, or a pattern: that takes its plain words."""
    if is_pattern(topics):
        without_classes = re.sub(r"\\[A-Za-z]|\[.*?]|\{.*?}", " ", topics)
        topics = "-".join(re.findall(r"[A-Za-z0-9_]+", without_classes)) or "all"
    return f"{topics[:194]}-watch"


def propose(
    name: str,
    topics: str,
    surveys: Mapping[str, Survey],
    triples: Mapping[tuple[str, ...], float] = {},
    progress: Progress = no_progress,
) -> Proposal:
    """Choose monitors, try them on the samples, and write them down as a topology with comments.

    The first monitor watches the whole record. Others are added only for ties that it cannot follow: those of
    wide columns, and the `triples` that are tied beyond their pairs, which come with their scores.

    `topics` is the topology's one entry there, a name or a pattern, and `surveys` has one for each topic that
    was sampled. They must agree on the format, the time and the window.
    """
    draft = _Draft(name, topics, surveys)
    for done, (topic, found) in enumerate(surveys.items()):
        progress("Trying the monitors on the sample", done / len(surveys) if len(surveys) > 1 else None)
        draft.try_on(topic, found, triples)
    return draft.proposal()


class _Draft:
    """A topology that is being put together, with what its monitors did on the samples."""

    def __init__(self, name: str, topics: str, surveys: Mapping[str, Survey]) -> None:
        self._surveys, self._has_pattern = surveys, is_pattern(topics)
        first = next(iter(surveys.values()))
        self._head = {"name": name, "topics": [topics], **_reading_keys(first)}
        self._notes = [
            self._about(topic, note) for topic in surveys for note in surveys[topic].notes_on_reading()
        ]
        self._results: dict[str, list[Result]] = defaultdict(list)
        self._window_sizes: list[int] = []
        # The keys that every monitor gets.
        self._shared: dict[str, Any] = {"window": first.window} if first.window else {}
        if first.sample.each:
            self._shared["each"] = first.sample.each
        if first.sample.format.envelope == "debezium":
            self._shared["where"] = {OPERATION: NEW_ROW_OPERATIONS}
        whole = whole_record_keys(surveys.values()) | ({"by": TOPIC} if self._has_pattern else {})
        self._monitors = {WHOLE_RECORD: whole | self._shared}
        self._comments = {WHOLE_RECORD: _describe_whole_record(whole)}
        self._add_grace()

    def try_on(self, topic: str, found: Survey, triples: Mapping[tuple[str, ...], float]) -> None:
        """Run the first monitor on a topic's sample, and add the monitors of its ties that prove calm."""
        topology, trial = self._topology(), None
        monitor = topology.monitors[WHOLE_RECORD]
        watched = [name for name in found.sample.names if name not in topology.unwatched_fields(monitor)]
        if monitor.watches_all_fields and len(watched) > MAX_FIELDS:
            note = f"The monitor takes {MAX_FIELDS} of the {len(watched):,} fields. Choose with 'except'."
            self._notes.append(self._about(topic, note))
        if monitor.window and found.clock:
            pairs = math.comb(min(len(watched), MAX_FIELDS) + 1, 2) * len(self._surveys)
            windows = min(_PAIR_WINDOWS_TRIED // pairs, _MOST_WINDOWS)
            trial = Trial(topic, found, monitor.window, max(windows, _FEWEST_WINDOWS))
            self._window_sizes.append(trial.window_size)
            if windows >= _FEWEST_WINDOWS:
                self._results[WHOLE_RECORD].append(trial.run(topology, WHOLE_RECORD))
            else:
                self._notes.append(self._about(topic, _TOO_WIDE))
        ties = dict(islice(triples.items(), _MOST_TRIPLES))
        ties |= wide_ties(found, trial.window_size if trial else found.sample.total)
        for names, score in ties.items():
            self._add_tie(topic, found, names, score, trial)

    def proposal(self) -> Proposal:
        """The finished topology."""
        comments = {
            name: text + _describe_results(self._results[name]) for name, text in self._comments.items()
        }
        text = topology_text(self._introduction(), self._head, self._monitors, comments)
        summary = f"The monitor {WHOLE_RECORD!r} {self._comments[WHOLE_RECORD].removeprefix('It ')}"
        return Proposal(text, [*self._notes, summary], list(self._outcome()))

    def _add_tie(
        self, topic: str, found: Survey, names: tuple[str, ...], score: float, trial: Trial | None
    ) -> None:
        name = re.sub(r"\W+", "_", " ".join([topic, *names] if self._has_pattern else names)).strip("_")[:150]
        name = name if name and name not in self._monitors else f"{name}_{len(self._monitors)}"
        keys: dict[str, Any] = {"columns": [_column(each, found) for each in names], **self._shared}
        self._monitors[name] = keys | ({"topics": [topic]} if self._has_pattern else {})
        if trial:
            result = trial.run(self._topology(), name)
            if flaw := _flaw_of(result, trial):
                del self._monitors[name]
                self._notes.append(self._about(topic, f"Dropped {' x '.join(names)} as {flaw}."))
                return
            self._results[name].append(result)
        why = "three columns" if len(names) == 3 else "a column with too many values"
        self._comments[name] = (
            f"A tie of {score:.2f} that the first monitor cannot follow, since it takes {why}."
        )

    def _add_grace(self) -> None:
        """Give the monitors a longer `grace`, if some topic's records come later than the default allows."""
        monitor, graces = self._topology().monitors[WHOLE_RECORD], []
        for topic, found in self._surveys.items():
            if found.times is None or monitor.window is None:
                continue
            grace, lost = choose_grace(found.times, found.sample.rows, monitor.window, monitor.grace_period)
            graces += [grace] if grace else []
            if lost >= 0.01:
                self._notes.append(self._about(topic, _OUT_OF_ORDER.format(lost)))
        if graces:
            self._shared["grace"] = self._monitors[WHOLE_RECORD]["grace"] = max(graces, key=parse_duration)

    def _topology(self) -> Topology:
        return parse_topology(self._head | {"monitors": self._monitors}, "The topology cannot be written")

    def _about(self, topic: str, note: str) -> str:
        return f"{topic}: {note}" if self._has_pattern else note

    def _introduction(self) -> str:
        records = sum(found.sample.total for found in self._surveys.values())
        sentences = [f"Proposed by indep-agent from {records:,} records. Edit it freely."]
        if self._window_sizes:
            size, each = median_low(self._window_sizes), " for each topic" if self._has_pattern else ""
            sentences.append(f"A window of {self._shared['window']} holds about {size:,} of them{each}.")
        if "window" not in self._shared:
            sentences.append(_NO_TIME)
        elif "time" not in self._head:
            sentences.append("No field holds the event time, so the windows follow the Kafka timestamps.")
        return " ".join(sentences)

    def _outcome(self) -> Iterator[str]:
        results = [result for own in self._results.values() for result in own]
        judged = [record for result in results for record in result.judged]
        if not any(record.reference_start for record in judged):
            yield from [_TOO_SHORT] if results else []
            return
        starts = {record.window_start or "" for record in judged}
        span = f"{min(starts)} to {max(record.window_end or '' for record in judged)}"
        events = incidents_of(self._topology(), (output for result in results for output in result.outputs))
        begun = [event for event in events if event.revision == 0]
        count = {0: "nothing", 1: "1 incident"}.get(len(begun), f"{len(begun)} incidents")
        yield f"In the {len(starts):,} windows from {span}, {count} would have fired{':' if begun else '.'}"
        yield from (f"  {event.window_start}  {event.message}" for event in begun[-_MOST_INCIDENTS:])
        if len(begun) > _MOST_INCIDENTS:
            yield f"  and {len(begun) - _MOST_INCIDENTS} earlier."


def _reading_keys(found: Survey) -> dict[str, Any]:
    """The keys of a topology that say how to read the records."""
    keys: dict[str, Any] = {}
    if format := found.sample.format.model_dump(mode="json", by_alias=True, exclude_defaults=True):
        keys["format"] = next(iter(format.values())) if format.keys() in ({"type"}, {"envelope"}) else format
    if found.clock and found.clock.field:
        time = found.clock.field.model_dump(exclude_none=True)
        keys["time"] = time if len(time) > 1 else time["field"]
    if found.sample.options.null_values:
        keys["null_values"] = list(found.sample.options.null_values)
    return keys


def _column(name: str, found: Survey) -> str | dict[str, Any]:
    if name not in found.bins:
        return name
    return {"field": name, "bins": [int(edge) if edge.is_integer() else edge for edge in found.bins[name]]}


def _flaw_of(result: Result, trial: Trial) -> str | None:
    """Why a monitor of one tie is not worth running, or None if it is."""
    if result.firing > _MAX_FIRING * len(result.judged):
        return f"noisy: it fired in {result.firing} of {len(result.judged)} windows"
    if result.detectable == 1 and not trial.is_thinned:
        return "blind: it could not see even a change in half of the records"
    return None


def _describe_whole_record(keys: Mapping[str, Any]) -> str:
    fields = "every field" if keys["fields"] == "all" else "the listed fields"
    text = f"It watches {fields}, alone and in pairs, and the number of records."
    if "except" in keys:
        text += f" It leaves out what moves on with the time: {', '.join(keys['except'])}."
    if "unique" in keys:
        text += f" It expects {keys['unique']} not to repeat."
    return text


def _describe_results(results: list[Result]) -> str:
    if not (windows := sum(len(result.judged) for result in results)):
        return ""
    return f" On the sample it fired in {sum(result.firing for result in results)} of {windows:,} windows."
