"""The yardstick of `previous`, `trailing`, `period` and `pinned`: single windows, kept as they were."""

from collections.abc import Mapping, Sequence

from indep_agent.monitoring.drift import codec
from indep_agent.monitoring.drift.comparison.findings import Comparison, compare_pattern, compare_strength
from indep_agent.monitoring.drift.comparison.references import Pinned, references_for
from indep_agent.monitoring.drift.comparison.strength import Move
from indep_agent.monitoring.drift.judgement import (
    Concession,
    DriftKind,
    Incidents,
    Judgement,
    Verdict,
    Yardstick,
    blur_to_disprove,
)
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.topology import Monitor
from indep_agent.units import format_instant

_PART = "reference."
_COMPARE = {"pattern": compare_pattern, "strength": compare_strength}
# A reference holds the start of a change if it is this much nearer to it than the window before it was.
_NEARER = 0.8
# A creep goes further in two windows than in one, so the older window must show a larger effect.
_TWO_STEPS = 1.5


class KeptWindows(Yardstick):
    """Compares a window with the calm windows that the monitor's `reference` names."""

    def __init__(self, monitor: Monitor) -> None:
        self._settings = monitor.alerts
        self._references = references_for(monitor)
        self._dumped: dict[int, bytes] = {}

    def examine(self, window: Snapshot, incidents: Incidents | None) -> Judgement:
        references = self._references.choose(window.start, window.end)
        if not references:
            return Judgement()
        span = references[0].start, references[-1].end
        pattern = compare_pattern(window, references, self._settings.burst)
        verdicts = {}
        if incidents is not None:
            found: dict[DriftKind, Comparison | None] = {
                "pattern": pattern,
                "strength": compare_strength(window, references, self._settings.burst),
            }
            verdicts = {
                kind: self._verdict(kind, window, comparison, least, incidents)
                for kind, comparison in found.items()
                if comparison and (least := self._settings.min_effect(kind))
            }
        if pattern is None or isinstance(pattern.change, Move):
            return Judgement(reference=references[-1], span=span, verdicts=verdicts)
        least = self._settings.min_effect("pattern")
        detectable = max(pattern.blur, least or self._settings.min_effect("strength") or 0)
        return Judgement(
            reference=pattern.reference,
            span=span,
            shift=pattern.change.value,
            shift_floor=pattern.change.floor,
            shift_limit=pattern.change.floor + detectable if least else None,
            detectable=detectable,
            verdicts=verdicts,
        )

    def settle(
        self, window: Snapshot, judgement: Judgement, disturbed_since: int | None
    ) -> Concession | None:
        if disturbed_since is None:
            self._references.offer(window)
            return None
        self._references.forget_after(window.start)
        if disturbed_since == window.end:
            self._forget_the_onset(window, judgement)
        if self._references.is_outdated(window, self._settings.patience(window.end - window.start)):
            self._references.offer(window)
            return "recurring"
        return None

    def accept(self, window: Snapshot | None) -> None:
        self._references.kept.clear()
        if window:
            self._references.offer(window)

    def sole_window(self, window: Snapshot) -> Snapshot | None:
        references = self._references.choose(window.start, window.end)
        return references[0] if len(references) == 1 else None

    def forget(self, reference: Snapshot) -> None:
        del self._references.kept[reference.end]

    def warnings(self) -> Sequence[str]:
        references = self._references
        if not isinstance(references, Pinned) or self._settings.reference.pinned == "first":
            return ()
        return [
            "The pinned window had too few records, had closed before it was pinned, or gave way to an "
            f"accepted change. The reference is the window from {format_instant(window.start)} instead."
            for window in references.kept.values()
            if window.start != references.earliest
        ]

    def to_parts(self) -> dict[str, bytes]:
        self._dumped = {
            end: self._dumped.get(end) or codec.dump_snapshot(window)
            for end, window in self._references.kept.items()
        }
        return {f"{_PART}{end}": part for end, part in self._dumped.items()}

    def restore(self, parts: Mapping[str, bytes]) -> None:
        self._references.kept = {window.end: window for window in stored_windows(parts)}

    def _verdict(
        self, kind: DriftKind, window: Snapshot, found: Comparison, least: float, incidents: Incidents
    ) -> Verdict:
        """The window before the reference has a say too, since a change can begin late in the reference."""
        fallback = self._references.fallback(window.start)
        older = _COMPARE[kind](window, [fallback] if fallback else [], self._settings.burst)

        def matches(comparison: Comparison | None, max_blur: float) -> bool:
            return comparison is not None and comparison.is_clear(least, self._settings.hysteresis, max_blur)

        clear, is_single = False, self.sole_window(window) is not None
        if (incident := incidents.get(kind)) and incident.firing:
            found = older if older and not matches(found, incident.max_blur) else found
            clear = matches(found, incident.max_blur)
        elif (
            older
            and older.is_breach(_TWO_STEPS * least)
            and is_single
            and found.change.effect < _NEARER * older.change.effect
        ):
            found = older
        breach = found.is_breach(least) and not matches(
            older, blur_to_disprove(found.change.effect, found.blur)
        )
        return Verdict(
            reference=found.reference,
            effect=found.change.effect,
            blur=found.blur,
            breach=breach,
            clear=clear,
            cells=found.change.changed_cells,
        )

    def _forget_the_onset(self, window: Snapshot, judgement: Judgement) -> None:
        """Drop the window just before an incident, unless the incident was found by comparing with it."""
        used = {verdict.reference.end for verdict in judgement.verdicts.values() if verdict.breach}
        if used and window.start not in used:
            self._references.forget_onset(window.start)


def stored_windows(parts: Mapping[str, bytes]) -> list[Snapshot]:
    """The reference windows among a segment's parts, oldest first."""
    windows = [codec.load_snapshot(part) for name, part in parts.items() if name.startswith(_PART)]
    return sorted(windows, key=lambda window: window.end)
