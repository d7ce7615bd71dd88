"""The topology file: which topics to read, and what to watch in them."""

import hashlib
import json
import math
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from indep_agent.errors import InputError, suggest
from indep_agent.schema import Duration, Section, read_yaml, validate
from indep_agent.topology.column import ColumnSpec
from indep_agent.topology.monitor import Monitor
from indep_agent.topology.source import Format, TimeField
from indep_agent.topology.topics import KafkaName, TopicName, is_pattern, matches, pattern_takes
from indep_agent.units import HOUR, MIB, SECOND

MAX_MONITORS = 5_000

# The keys that decide what a monitor's stored counts mean.
_SOURCE_KEYS = {"format", "time", "weight", "null_values"}
_MONITOR_KEYS = {
    *("columns", "fields", "excepted", "unique", "each", "window", "zone", "by", "where", "missing"),
    *("estimator", "memory", "epsilon", "delta", "seed", "given", "unit"),
}


class Identity(NamedTuple):
    """What tells a monitor from another of the same name, elsewhere or before an edit."""

    topology: str = ""
    fingerprint: str = ""


class Plan(Section):
    """What to read from some records and measure in them, wherever they come from.

    It is the part of a topology that has nothing to do with Kafka, and all that a scan of a table needs:

        validate(Plan, {"time": "t", "monitors": {"m": {"columns": ["a", "b"], "window": "1h"}}}, "scan")
    """

    # The `topology` of the records that its monitors give.
    name: str = "scan"
    format: Format = Field(default_factory=Format)
    time: TimeField | None = None
    weight: str | None = None
    null_values: tuple[str, ...] = ()
    max_future: Duration = HOUR
    monitors: dict[str, Monitor]
    # It stands where a topology has its topics. The ids of a scan's alerts are digests of it.
    _source: str = PrivateAttr("file")

    def topics_of(self, monitor: str) -> tuple[str, ...]:
        """The sources that a monitor reads. In a bare plan, all read the one table that is scanned."""
        return (self._source,)

    def on_topic(self, topic: str) -> Self:
        """A copy that reads just this topic."""
        plan = self.model_copy()
        plan._source = topic
        return plan

    def reads(self, topic: str, monitor: str | None = None) -> bool:
        """Whether it reads a topic. A bare plan reads whichever it is given."""
        return True

    def monitors_named(self, name: str) -> list[str]:
        """The monitor of this name, or all the pairs of the `pairs` entry of this name."""
        return [name] if name in self.monitors else [m for m in self.monitors if m.startswith(f"{name}.")]

    def monitors_among(self, names: Iterable[str | None]) -> set[str]:
        """The monitors that any of these names stands for. None stands for all."""
        return {
            each for name in names for each in (self.monitors if name is None else self.monitors_named(name))
        }

    def unwatched_fields(self, monitor: Monitor) -> frozenset[str]:
        """What a monitor with `fields: all` leaves out, with everything beneath each name."""
        names = (self.time and self.time.field, self.weight, monitor.by and monitor.by.field)
        return frozenset(monitor.excepted).union(name for name in names if name)

    def reference_files(self) -> dict[Path, list[str]]:
        """Each reference file, with the names of the monitors that are compared with it."""
        files: dict[Path, list[str]] = {}
        for name, monitor in self.monitors.items():
            if path := monitor.alerts.reference.path:
                files.setdefault(path, []).append(name)
        return files

    def in_zone(self, zone: str) -> Self:
        """A copy whose times are in this zone if they have no offset. Its monitors follow that clock."""
        if self.time is None:
            return self
        monitors = {name: monitor.model_copy() for name, monitor in self.monitors.items()}
        for monitor in monitors.values():
            monitor._time_zone = zone
        return self.model_copy(
            update={"time": self.time.model_copy(update={"zone": zone}), "monitors": monitors}
        )

    def fingerprint(self, monitor: str) -> str:
        """A digest of the settings that give a monitor's stored state its meaning. Alerts are left out.

        Keys at their default are left out, so a release that adds a key keeps every fingerprint.
        """
        spec = self.monitors[monitor]
        meaning = {
            "topics": sorted(self.topics_of(monitor)),
            "pane": spec.pane_length,
            **self.model_dump(mode="json", by_alias=True, exclude_defaults=True, include=_SOURCE_KEYS),
            **spec.model_dump(mode="json", by_alias=True, exclude_defaults=True, include=_MONITOR_KEYS),
        }
        # `fields: all` leaves the time field out, so it matters there even without a window.
        if spec.window is None and not spec.watches_all_fields:
            meaning.pop("time", None)
        if spec.estimator == "sketch" and spec.memory == MIB:
            del meaning["memory"]  # the default, written out
        return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()[:12]

    def identity(self, monitor: str) -> Identity:
        """A monitor's topology and fingerprint."""
        return Identity(self.name, self.fingerprint(monitor))

    @field_validator("null_values")
    @classmethod
    def _in_no_order(cls, values: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(sorted(set(values)))

    @field_validator("monitors", mode="before")
    @classmethod
    def _expand_pairs(cls, written: Any) -> Any:
        if not isinstance(written, dict):
            raise InputError("expected a mapping from each monitor's name to its settings.")
        if not 0 < (total := sum(map(_monitors_in, written.values()))) <= MAX_MONITORS:
            raise InputError(f"a topology takes 1 to {MAX_MONITORS:,} monitors, not {total:,}.")
        expanded: dict[str, Any] = {}
        for group, settings in written.items():
            for name, monitor in _pairs_or_itself(str(group), settings):
                if not name.isprintable() or not 0 < len(name) <= 200:
                    raise InputError(f"{name!r} is not a monitor name: use 1 to 200 printable characters.")
                if name in expanded:
                    raise InputError(f"two monitors would be called {name!r}.")
                expanded[name] = monitor
        return expanded

    @model_validator(mode="after")
    def _share_the_zone(self) -> Self:
        for monitor in self.monitors.values():
            monitor._time_zone = self.time.zone if self.time else None
        return self


class Topology(Plan):
    """A checked topology file: a plan, with the topics that it reads and writes. See docs/topology.md."""

    name: KafkaName = Field(max_length=200)
    topics: tuple[TopicName, ...]
    start: Literal["earliest", "latest"] = "earliest"
    idle_after: Duration = 30 * SECOND
    max_lag: Duration | None = Field(None, gt=0)
    output: KafkaName | None = None
    publish_every: Duration = 5 * SECOND

    @property
    def estimates_topic(self) -> str:
        """Where estimates are published."""
        return self.output or f"{self.name}.estimates"

    @property
    def alerts_topic(self) -> str:
        """Where alert events are published."""
        return f"{self.name}.alerts"

    @property
    def incidents_topic(self) -> str:
        """Where incidents are published."""
        return f"{self.name}.incidents"

    @property
    def rejected_topic(self) -> str:
        """Where unusable records are copied."""
        return f"{self.name}.rejected"

    def topics_of(self, monitor: str) -> tuple[str, ...]:
        """The names and patterns of the topics that a monitor reads."""
        return self.monitors[monitor].topics or self.topics

    def reads(self, topic: str, monitor: str | None = None) -> bool:
        """Whether it reads a topic, for that monitor or for any.

        No pattern takes in what the topology writes, or the internal topics of Kafka or of any topology.
        """
        if topic not in self.topics and not pattern_takes(self.topics, topic, self.name, self.output):
            return False
        return monitor is None or matches(self.topics_of(monitor), topic)

    def on_topic(self, topic: str) -> Self:
        """A copy that reads just this topic: with the monitors that read it, or with all if none does."""
        meant = [name for name in self.monitors if self.reads(topic, name)] or self.monitors
        monitors = {name: self.monitors[name] for name in meant}
        if all(self.reads(topic, name) for name in monitors):
            return self.model_copy(update={"monitors": monitors})
        monitors = {name: monitor.model_copy(update={"topics": None}) for name, monitor in monitors.items()}
        return self.model_copy(update={"topics": (topic,), "monitors": monitors})

    @field_validator("publish_every")
    @classmethod
    def _not_a_busy_loop(cls, interval: int) -> int:
        if interval < 100:
            raise InputError("must be at least 100ms.")
        return interval

    @model_validator(mode="after")
    def _topics_agree(self) -> Self:
        if not self.topics or len(set(self.topics)) < len(self.topics):
            raise InputError("topics: list at least one topic, and each only once.")
        written = (self.estimates_topic, self.alerts_topic, self.rejected_topic)
        for topic in written:
            if topic in self.topics or written.count(topic) > 1:
                raise InputError(f"the topic {topic!r} has two uses. Change 'name' or 'output'.")
        for topic in (*self.topics, self.estimates_topic):
            if topic.startswith(f"{self.name}-indep-"):
                raise InputError(f"the topic {topic!r} is named as a worker's own are. Change 'name'.")
        for name, monitor in self.monitors.items():
            for topic in monitor.topics or ():
                if not self._may_read(topic):
                    raise InputError(
                        f"monitors.{name}.topics: {topic!r} is not in 'topics'. {suggest(topic, self.topics)}"
                    )
        return self

    def _may_read(self, name: str) -> bool:
        """Whether a name or pattern of a monitor's can stand for any of the topology's topics."""
        if not is_pattern(name):
            return self.reads(name)
        return any(is_pattern(each) or matches([name], each) for each in self.topics)


def _monitors_in(settings: Any) -> int:
    """How many monitors an entry stands for. A wrong list of pairs counts as one, and is refused later."""
    listed = settings.get("pairs") if isinstance(settings, dict) else None
    return math.comb(len(listed), 2) if isinstance(listed, list) and 2 <= len(listed) <= 100 else 1


def _pairs_or_itself(name: str, settings: Any) -> list[tuple[str, Any]]:
    if not isinstance(settings, dict) or "pairs" not in settings:
        return [(name, settings)]
    shared = dict(settings)
    listed = shared.pop("pairs")
    for key in ("columns", "fields"):
        if key in shared:
            raise InputError(f"{name}: give {key!r} or 'pairs', not both.")
    if not isinstance(listed, list) or not 2 <= len(listed) <= 100:
        raise InputError(f"{name}.pairs: expected a list of 2 to 100 columns.")
    columns = [validate(ColumnSpec, column, f"{name}.pairs[{at}]") for at, column in enumerate(listed)]
    # Checked once here, or a mistake in the shared keys would be told for every pair.
    validate(Monitor, {**shared, "columns": columns[:2]}, name)
    return [(f"{name}.{a.name}.{b.name}", {**shared, "columns": (a, b)}) for a, b in combinations(columns, 2)]


def parse_topology(written: object, origin: str = "topology") -> Topology:
    """Check a parsed document. `origin` names it in the error."""
    return validate(Topology, written, origin)


def load_topology(path: Path) -> Topology:
    """Read and check a topology file."""
    return parse_topology(read_yaml(path), str(path))
