"""The topology that `discover --write` and `watch` propose, and what it would have done on the sample."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from indep_agent.discovery.event_time import choose_grace
from indep_agent.discovery.selection import Choice, Selection, select
from indep_agent.discovery.sources import NEW_ROW_OPERATIONS, OPERATION
from indep_agent.discovery.survey import Survey
from indep_agent.errors import InputError, printable
from indep_agent.incidents.gathering import incidents_of
from indep_agent.progress import Progress, no_progress
from indep_agent.topology import Monitor, Topology, parse_topology
from indep_agent.topology.topics import is_pattern

_WIDTH = 110
_MOST_INCIDENTS = 5
_NO_TIME = (
    "The file has no event time, so these monitors cover the whole stream. Give one a window, such as "
    "`window: 1h`, to have it alert on change; a worker then uses the Kafka timestamps."
)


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

    `topics` is the topology's one entry there, a name or a pattern, and `surveys` has one for each topic
    that was sampled. `triples` are sets of three columns that are tied beyond their pairs, with their scores.
    """
    first = next(iter(surveys.values()))
    head = {"name": name, "topics": [topics], **_reading(first)}
    shared: dict[str, Any] = {}
    if first.sample.format.envelope == "debezium":
        shared["where"] = {OPERATION: NEW_ROW_OPERATIONS}
    notes: list[str] = []
    outcome: list[str] = []
    lines: list[str] = []
    for topic, found in surveys.items():
        if len(found.columns) < 2:
            own_notes = [*found.notes(), "Not watched: it has no two columns whose values vary and repeat."]
        else:
            selection = select(found, dict(triples), progress)
            own_notes = [*found.notes(), *_left_aside(selection)]
            prefix, keys = (f"{topic}."[-40:], {"topics": [topic]}) if is_pattern(topics) else ("", {})
            if selection.chosen:
                monitors = {choice.name: choice.written | shared for choice in selection.chosen}
                topology = parse_topology(head | {"monitors": monitors}, "The topology cannot be written")
                keys |= shared | _grace(found, next(iter(topology.monitors.values())), own_notes)
                outcome += _outcome(topology, found, selection)
                lines += _comment(" ".join(_introduction(found, selection)), "  ")
            for choice in selection.chosen:
                lines += _comment(_verdict(choice), "  ") + _monitor(
                    prefix + choice.name, choice.written | keys
                )
        notes += [f"{topic}: {note}" for note in own_notes] if is_pattern(topics) else own_notes
    if not lines:
        raise InputError("\n  ".join(["No monitor is worth running, so no topology was written.", *notes]))
    aside = [line for note in notes if re.search("Left out|Not watched", note) for line in _comment(note)]
    return Proposal("\n".join([*_yaml(head), "monitors:", *lines, *aside]) + "\n", notes, outcome)


def _grace(found: Survey, monitor: Monitor, notes: list[str]) -> dict[str, Any]:
    """A `grace`, if the records come later than the default allows."""
    if found.times is None or monitor.window is None:
        return {}
    grace, lost = choose_grace(found.times, found.sample.rows, monitor.window, monitor.grace_period)
    if lost >= 0.01:
        notes.append(
            f"{lost:.0%} of the records are so far out of time order that a worker may leave them out as "
            "late. Choose another --time, or set a longer 'grace'."
        )
    return {"grace": grace} if grace else {}


def _reading(found: Survey) -> dict[str, Any]:
    """The keys that say how to read the records."""
    keys: dict[str, Any] = {}
    if format := found.sample.format.model_dump(mode="json", by_alias=True, exclude_defaults=True):
        keys["format"] = next(iter(format.values())) if format.keys() in ({"type"}, {"envelope"}) else format
    if found.clock and found.clock.field:
        time = found.clock.field.model_dump(exclude_none=True)
        keys["time"] = time if len(time) > 1 else time["field"]
    if found.sample.options.null_values:
        keys["null_values"] = list(found.sample.options.null_values)
    return keys


def _introduction(found: Survey, selection: Selection) -> Iterator[str]:
    yield f"Proposed by indep-agent from {found.sample.total:,} records. Edit it freely."
    if selection.trial:
        yield f"A window of {found.window} holds about {selection.trial.window_size:,} of them."
    if found.window is None:
        yield _NO_TIME
    elif not (found.clock and found.clock.field):
        yield "No field holds the event time, so the windows follow the Kafka timestamps."


def _verdict(choice: Choice) -> str:
    facts = [f"Excess {choice.strength:.2f}"]
    if (result := choice.result) and result.judged:
        facts.append(f"fired in {result.firing} of {len(result.judged):,} windows")
        if result.detectable is not None and result.detectable < 1:
            facts.append(f"sees a change in about {max(result.detectable, 0.01):.0%} of the records")
    return "; ".join(facts) + "."


def _left_aside(selection: Selection) -> Iterator[str]:
    for names, fault in selection.dropped.items():
        yield f"Dropped {' x '.join(names)} as {fault}."
    if selection.unwatched:
        yield f"Not watched: {', '.join(f'{name} ({why})' for name, why in selection.unwatched.items())}."


def _outcome(topology: Topology, found: Survey, selection: Selection) -> Iterator[str]:
    results = [choice.result for choice in selection.chosen if choice.result]
    if not selection.trial or not found.window:
        return
    judged = [record for result in results for record in result.judged]
    if not any(record.shift is not None for record in judged):
        yield "The sample is too short to try the alerts on: no window had an earlier one to compare with."
        return
    starts = {record.window_start or "" for record in judged}
    span = f"{min(starts)} to {max(record.window_end or '' for record in judged)}"
    events = incidents_of(topology, (output for result in results for output in result.outputs))
    begun = [event for event in events if event.revision == 0]
    count = {0: "nothing", 1: "1 incident"}.get(len(begun), f"{len(begun)} incidents")
    yield f"In the {len(starts):,} windows from {span}, {count} would have fired{':' if begun else '.'}"
    yield from (f"  {event.window_start}  {event.message}" for event in begun[-_MOST_INCIDENTS:])
    if len(begun) > _MOST_INCIDENTS:
        yield f"  and {len(begun) - _MOST_INCIDENTS} earlier."


def _comment(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        printable(text), _WIDTH, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# "
    )


def _flow(value: object) -> str:
    """A value on one line."""
    return yaml.safe_dump(
        [value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=2**30
    ).strip()[1:-1]


def _yaml(keys: dict[str, Any], indent: str = "") -> list[str]:
    return [f"{indent}{key}: {_flow(value)}" for key, value in keys.items()]


def _monitor(name: str, keys: dict[str, Any]) -> list[str]:
    return [f"  {_flow(name)}:", *_yaml(keys, "    ")]
