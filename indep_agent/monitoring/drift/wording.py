"""The one sentence that each alert event carries."""

import json
from collections.abc import Sequence

import numpy as np

from indep_agent.monitoring.drift.comparison.findings import Comparison, Pattern
from indep_agent.monitoring.drift.comparison.strength import Move
from indep_agent.monitoring.drift.window.profile import Profile
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.monitoring.record import Cell, Label
from indep_agent.topology import Monitor
from indep_agent.topology.alerts import Threshold
from indep_agent.units import format_duration, format_instant

_MAX_LABEL = 60
_TAKEOVER = 0.4


class Wording:
    def __init__(self, monitor: Monitor, segment: str | None) -> None:
        self._names = [_plain(name) for name in monitor.column_names]
        *others, last = self._names
        where = f" where {_plain(monitor.by.name)}={_value(segment)}" if monitor.by else ""
        self._subject = f"{', '.join(others)} and {last}{where}"
        self._any_column = f"{', '.join(others)} or {last}"

    def pattern(self, found: Comparison[Pattern], cells: Sequence[Cell]) -> str:
        return (
            f"The values of {self._subject} go together differently than in {_window(found.reference)} "
            f"(shift {found.change.value:.3f}, noise {found.change.floor:.3f}){self._examples(cells)}; "
            f"look for a release, mapping or join that changed how {self._any_column} is set."
        )

    def strength(self, window: Snapshot, found: Comparison[Move], cells: Sequence[Cell]) -> str:
        examples = self._examples(cells)
        if window.excess > found.reference.excess:
            direction, advice = "more", "look for a fault or new rule that hits only those records"
        else:
            direction = "less"
            advice = f"check whether {self._any_column} is being defaulted, dropped or wrongly joined"
            examples = self._takeover(window.profile, found.reference.profile) or examples
        return (
            f"The values of {self._subject} are {direction} closely tied than in {_window(found.reference)} "
            f"(excess {window.excess:.3f}, was {found.reference.excess:.3f})"
            f"{examples}; {advice}."
        )

    def threshold(self, limits: Threshold, excess: float, cells: Sequence[Cell]) -> str:
        if limits.max is not None and excess > limits.max:
            return (
                f"The values of {self._subject} are more closely tied than allowed (excess {excess:.3f}, "
                f"maximum {limits.max:g}){self._examples(cells)}; look for what links those values."
            )
        return (
            f"The values of {self._subject} are less closely tied than required (excess {excess:.3f}, "
            f"minimum {limits.min:g}); check whether {self._any_column} is being defaulted, dropped or "
            "wrongly joined."
        )

    def back_to(self, reference: Snapshot) -> str:
        return f"The tie between {self._subject} is back to what it was in {_window(reference)}."

    def back_in_range(self, excess: float) -> str:
        return f"The tie between {self._subject} is back in its range (excess {excess:.3f})."

    def accepted(self) -> str:
        return (
            f"The tie between {self._subject} has NOT gone back: the change has lasted so long that it is "
            "accepted as the new normal, and later windows are compared with this one."
        )

    def accepted_on_request(self) -> str:
        return (
            f"The tie between {self._subject} has NOT gone back: the change was accepted as the new normal."
        )

    def settings_changed(self) -> str:
        return f"This alert on {self._subject} ends because its settings changed, not because the data did."

    def retired(self) -> str:
        return (
            f"This alert on {self._subject} ends because records stopped coming, not because they recovered."
        )

    def _takeover(self, now: Profile, before: Profile) -> str:
        """A column that one value has taken over says more than any cell."""
        for name, axis, earlier in zip(self._names, now.axes, before.axes, strict=True):
            if len(axis):
                share = axis.counts[0] / now.count
                was = np.append(earlier.counts, 0)[earlier.index.find(axis.hashes[:1])[0]] / before.count
                if share - was >= _TAKEOVER:
                    value = _value(axis.labels[0].as_py())
                    return f": {name} is {value} in {share:.0%} of records (was {was:.0%})"
        return ""

    def _examples(self, cells: Sequence[Cell]) -> str:
        """The first cell that is too common and the first that is too rare."""
        firsts: dict[bool, Cell] = {}
        for cell in cells:
            firsts.setdefault(cell.observed > cell.expected, cell)
        examples = [
            " with ".join(
                f"{name}={_value(label)}" for name, label in zip(self._names, cell.values, strict=True)
            )
            + f" has {cell.observed:,.0f} record{'s' * (round(cell.observed) != 1)} "
            + f"against {cell.expected:,.0f} expected"
            for cell in firsts.values()
        ]
        return ": " + ", and ".join(examples) if examples else ""


def _window(window: Snapshot) -> str:
    start = format_instant(window.start).removesuffix("T00:00:00Z")
    return f"the {format_duration(window.end - window.start)} from {start}"


def _value(label: Label) -> str:
    if label is None:
        return "(missing)"
    short = label if len(label) <= _MAX_LABEL else label[:_MAX_LABEL] + "…"
    return json.dumps(short, ensure_ascii=not short.isprintable())


def _plain(name: str) -> str:
    return name if name.isprintable() else json.dumps(name)
