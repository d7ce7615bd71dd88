"""The message that each alert event carries. It leads with what changed, and guesses at no cause."""

import json
from collections.abc import Sequence

from indep_agent.monitoring.drift.comparison.strength import TieChange, tie_change
from indep_agent.monitoring.drift.diagnosis import Diagnosis, Share
from indep_agent.monitoring.drift.judgement import DriftKind, Verdict
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.monitoring.record import Cell, Label
from indep_agent.topology import Monitor
from indep_agent.topology.alerts import Threshold
from indep_agent.units import format_duration, format_instant

_MAX_LABEL = 60


class Wording:
    """The messages of one monitor and segment."""

    def __init__(self, monitor: Monitor, segment: str | None) -> None:
        self._names = [_plain(name) for name in monitor.column_names]
        *others, last = self._names
        where = f" where {_plain(monitor.by.name)}={_value(segment)}" if monitor.by else ""
        self._subject = f"{', '.join(others)} and {last}{where}"
        self._is_learned = monitor.alerts.reference.auto

    def change(self, kind: DriftKind, window: Snapshot, verdict: Verdict, diagnosis: Diagnosis) -> str:
        """Why `pattern` or `strength` fires."""
        reference = verdict.reference
        move = tie_change(window.tie, reference.tie, len(self._names))
        swap = diagnosis.swap()
        share = diagnosis.leading_share(swap.column if swap else None)
        if kind == "strength" and move.moved < 0 and not swap:
            share = diagnosis.takeover() or share
        lead = f"{self._share(share)}. " if share else ""
        if swap:
            one, other = map(_value, swap.labels)
            lead = (
                f"{one} and {other} look swapped in {self._names[swap.column]}{': ' if lead else '. '}{lead}"
            )
        than = "usual" if self._is_learned else f"in {_window(reference)}"
        if kind == "strength":
            return f"{lead}The tie between {self._subject} has {self._move(move)}{self._since(reference)}."
        moved = f"The values of {self._subject} go together differently than {than}"
        is_mostly_strength = not swap and abs(move.moved) >= max(verdict.effect / 2, 3 * move.error)
        also = f", and their tie has {self._move(move)}" if is_mostly_strength and move.moved < 0 else ""
        return f"{lead}{moved} in about {_percent(min(verdict.effect, 1))} of the records{also}."

    def threshold(self, limits: Threshold, excess: float, cells: Sequence[Cell]) -> str:
        """Why `threshold` fires."""
        if limits.max is not None and excess > limits.max:
            return (
                f"The values of {self._subject} are more closely tied than allowed (excess {excess:.3f}, "
                f"maximum {limits.max:g}){self._examples(cells)}."
            )
        return (
            f"The values of {self._subject} are less closely tied than required (excess {excess:.3f}, "
            f"minimum {limits.min:g})."
        )

    def back_to(self, reference: Snapshot) -> str:
        """The data has recovered."""
        when = "before" if self._is_learned else f"in {_window(reference)}"
        return f"The tie between {self._subject} is back to what it was {when}."

    def back_in_range(self, excess: float) -> str:
        """The excess is inside its threshold again."""
        return f"The tie between {self._subject} is back in its range (excess {excess:.3f})."

    def accepted(self) -> str:
        """The change has outlasted `accept_after`."""
        return (
            f"The tie between {self._subject} has NOT gone back: the change has lasted so long that it is "
            "accepted as the new normal."
        )

    def accepted_on_request(self) -> str:
        """Someone has accepted the change."""
        return (
            f"The tie between {self._subject} has NOT gone back: the change was accepted as the new normal."
        )

    def restless(self) -> str:
        """An alert from while the monitor was learning is withdrawn."""
        return (
            f"This alert on {self._subject} is withdrawn. The monitor was still learning, and has now seen "
            "that their tie moves about this much from one window to the next."
        )

    def settings_changed(self) -> str:
        """An edit has taken away the alert's ground."""
        return f"This alert on {self._subject} ends because its settings changed, not because the data did."

    def retired(self) -> str:
        """The segment has gone silent."""
        return (
            f"This alert on {self._subject} ends because records stopped coming, not because they recovered."
        )

    def _share(self, share: Share) -> str:
        value = "missing" if share.value is None else _value(share.value)
        among = " and ".join(f"{self._names[at]}={_value(label)}" for at, label in share.among.items())
        return (
            f"{self._names[share.column]} is {value} for {_percent(share.now)} of "
            f"{f'the records with {among}' if among else 'all records'}, {self._was} {_percent(share.before)}"
        )

    def _move(self, move: TieChange) -> str:
        direction = "loosened" if move.moved < 0 else "tightened"
        return f"{direction} ({move.measure} {move.now:z.2f}, {self._was} {move.before:z.2f})"

    def _since(self, reference: Snapshot) -> str:
        return "" if self._is_learned else f" since {_window(reference)}"

    @property
    def _was(self) -> str:
        return "usually" if self._is_learned else "was"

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


def _percent(share: float) -> str:
    """Never 0% or 100% for what is a little more or less."""
    return f"{share:.1%}" if 0.0005 <= min(share, 1 - share) < 0.01 else f"{share:.0%}"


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
