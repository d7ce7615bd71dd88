"""The table of a monitor's columns, as a signal."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec

from indep_agent.data.columns import Floats
from indep_agent.monitoring.drift.per_cell import CellNoise
from indep_agent.monitoring.drift.rhythm import Clock
from indep_agent.monitoring.drift.signal import BlindSpot, Comparison, Rule, Signal, Verdict, Window
from indep_agent.monitoring.drift.stored import decode
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.phrases import columns_of
from indep_agent.monitoring.signals.table.agreement import Agreement, agreement_of
from indep_agent.monitoring.signals.table.blind_spots import find_blind_spots, find_missing_unit
from indep_agent.monitoring.signals.table.bursts import allowing_for_bursts
from indep_agent.monitoring.signals.table.cells import heatmap, top_cells
from indep_agent.monitoring.signals.table.column_shape import shape_warnings
from indep_agent.monitoring.signals.table.departure import TableDeparture
from indep_agent.monitoring.signals.table.marginals import column_changes
from indep_agent.monitoring.signals.table.pool import Pool
from indep_agent.monitoring.signals.table.profile import Profile, profile_of
from indep_agent.monitoring.signals.table.stored import StoredPool, load_pool, store_pool
from indep_agent.monitoring.signals.table.tie import tie_of
from indep_agent.monitoring.signals.table.upgrade import upgraded
from indep_agent.monitoring.signals.table.wording import Wording
from indep_agent.sketches.table import Table
from indep_agent.topology import Monitor

# Below this score, scaling a departure up to its limit says little.
_FAINT = 0.05


class _Contents(NamedTuple):
    """What a window's sketch holds."""

    table: Table
    profile: Profile
    # As the sketch holds them, one for each of the profile's cells.
    counts: Floats
    agreement: Agreement | None


class TableSignal(Signal[Pool]):
    """Watches which values of some columns go together (`pattern`), and how closely (`strength`)."""

    prefix = ""

    def __init__(self, monitor: Monitor, segment: str | None, tuning: Tuning) -> None:
        self._monitor, self._segment, self._tuning = monitor, segment, tuning
        self._wording = Wording(monitor, segment)
        self.rules = {
            "pattern": Rule(monitor.alerts.min_effect("pattern"), tuning.gross_pattern),
            "strength": Rule(
                monitor.alerts.min_effect("strength"),
                tuning.gross_strength,
                doubts_small_effects=False,
                hysteresis_steps=2,
            ),
        }

    def summarise(self, window: Window, like: Pool | None) -> Pool | None:
        if (contents := window.once(self._read)) is None:
            return None
        # The tie is kept as counted, so that an edit to `burst` does not read as a change in the data.
        tie = tie_of(window.view[0], contents.agreement)
        return Pool.of(window.start, window.end, contents.profile, tie, like) if tie else None

    def compare(self, window: Pool, reference: Pool, noise: CellNoise) -> TableDeparture:
        return TableDeparture(window, reference, noise, self._monitor.alerts, self._tuning, self._wording)

    def describe(self, subject: str) -> str:
        return f"the tie between {columns_of(self._monitor, self._segment)}"

    def to_stored(self, summary: Pool) -> StoredPool:
        return store_pool(summary)

    def from_stored(self, stored: msgspec.Raw) -> Pool:
        return load_pool(decode(stored, StoredPool))

    def upgrade(self, parts: Mapping[str, bytes]) -> Mapping[str, bytes]:
        return upgraded(
            parts, Clock.of(self._monitor), lambda one, other: self.compare(one, other, CellNoise())
        )

    def figures(self, window: Window, comparison: Comparison[Pool] | None) -> dict[str, Any]:
        if (contents := window.once(self._read)) is None:
            return {}
        table, profile, counts, agreement = contents
        estimate = allowing_for_bursts(window.view[0], table, self._monitor.alerts.burst)
        figures: dict[str, Any] = {
            "noise_floor": estimate.noise_floor,
            "excess": estimate.excess,
            "p_value": estimate.p_value,
            "agreement": agreement and agreement.value,
            "top_cells": top_cells(profile, counts),
            "warnings": tuple(
                shape_warnings(self._monitor.columns, table, profile.axes, estimate.noise_floor)
            ),
        }
        if comparison is None:
            return figures | {"heatmap": heatmap(profile, None)}
        departure, (pattern, strength) = comparison.departure, comparison.verdicts
        assert isinstance(departure, TableDeparture)
        reference = departure.reference.at_size_of(departure.usual_tie)
        usual = [comparison.usual[name] for name in departure.tracked()] if comparison.usual else None
        sizes = [pattern.detectable] if pattern.effect_needed else []
        # Otherwise the excess is too small to fall by that much.
        if strength.effect_needed and (not sizes or departure.tie_change.before > strength.resolution):
            sizes.append(strength.detectable)
        spots = self.blind_spots(window, comparison)
        if len(profile.axes) - sum(spot.loses_a_column for spot in spots) < 2:
            sizes = []
        figures |= {
            "heatmap": heatmap(profile, reference),
            "column_changes": column_changes(profile, reference, usual),
            "detectable": min(sizes, default=None),
        }
        if departure.is_compared:
            figures |= {"shift": departure.shift, "shift_floor": departure.floor}
            figures["shift_limit"] = _shift_limit(departure, pattern) if pattern.effect_needed else None
        return figures

    def blind_spots(self, window: Window, comparison: Comparison[Pool]) -> Sequence[BlindSpot]:
        departure = comparison.departure
        assert isinstance(departure, TableDeparture)
        return [
            *self._unseen(departure.window, departure.reference),
            *find_missing_unit(self._monitor, departure.window.ties[-1], departure.dispersion),
        ]

    def _unseen(self, window: Pool, reference: Pool) -> Iterator[BlindSpot]:
        return find_blind_spots(self._monitor.columns, window, reference)

    def _read(self, window: Window) -> _Contents | None:
        estimate, table = window.view
        if table is None or estimate.count <= 0 or not table.count:
            return None
        return _Contents(table, *profile_of(table), agreement_of(table, self._monitor.alerts.burst))


def _shift_limit(departure: TableDeparture, pattern: Verdict) -> float:
    """The shift at which the window would fire, if its departure grew or shrank as it is."""
    nearness = pattern.score / pattern.score_needed
    by_effect = departure.shift + pattern.effect_needed - pattern.finding.effect
    by_evidence = departure.shift / nearness if nearness > _FAINT else departure.floor + pattern.resolution
    return min(max(by_effect, by_evidence), 2)
