"""The signal of a `columns` monitor that has `given` or `unit`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from indep_agent.monitoring.drift.per_cell import CellNoise
from indep_agent.monitoring.drift.signal import BlindSpot, Comparison, Window
from indep_agent.monitoring.signals.table.blind_spots import find_blind_spots
from indep_agent.monitoring.signals.table.cells import heatmap, top_cells
from indep_agent.monitoring.signals.table.column_shape import shape_warnings
from indep_agent.monitoring.signals.table.departure import TableDeparture
from indep_agent.monitoring.signals.table.pool import Pool
from indep_agent.monitoring.signals.table.profile import profile_of
from indep_agent.monitoring.signals.table.signal import TableSignal
from indep_agent.monitoring.signals.table.strata import leading_rates, leading_strata, summed_over_strata
from indep_agent.monitoring.signals.table.within_strata import StrataDeparture, tagged_with_strata
from indep_agent.sketches.adjusted.reading import FIGURES, Adjusted, adjust

# Rates are listed only below this p-value.
_SIGNIFICANT = 0.05


class AdjustedSignal(TableSignal):
    """A `TableSignal` whose sketch also counts each record's stratum, or its group of units, or both.

    It reads the figures from that wider table, and hands its base class a table of just the monitor's
    columns. With `given`, each value in that table is tagged with its stratum. To allow for the mix of each
    column's values, as every comparison does, is then to allow for the mix of the strata too.
    """

    def summarise(self, window: Window, like: Pool | None) -> Pool | None:
        if (pool := super().summarise(window.once(self._of_the_columns), like)) is None:
            return None
        return replace(pool, ties=(replace(pool.ties[0], burst=window.once(self._adjusted).burst),))

    def compare(self, window: Pool, reference: Pool, noise: CellNoise) -> TableDeparture:
        settings = self._monitor.alerts
        # A baseline learns how much windows differ, which is far less than this if the same units return.
        if not settings.reference.auto:
            # The smaller table has the more noise, so its burst counts for more.
            now, before = window.profile.count, reference.profile.count
            burst = (window.ties[-1].burst * before + reference.ties[-1].burst * now) / (now + before)
            settings = settings.model_copy(update={"burst": max(burst, settings.burst)})
        kind = StrataDeparture if self._monitor.given else TableDeparture
        return kind(window, reference, noise, settings, self._tuning, self._wording)

    def figures(self, window: Window, comparison: Comparison[Pool] | None) -> dict[str, Any]:
        adjusted, monitor = window.once(self._adjusted), self._monitor
        estimate, table = adjusted.estimate, adjusted.table
        figures = super().figures(window.once(self._of_the_columns), comparison)
        if monitor.given and table:
            profile = profile_of(table)[0]
            is_tied = (estimate.p_value or 0) < _SIGNIFICANT
            summed = summed_over_strata(profile)
            figures |= {
                "top_cells": top_cells(summed, summed.counts),
                "heatmap": heatmap(summed, None),
                "agreement": None,
                "column_changes": None,
                "strata": leading_strata(adjusted),
                "rates": leading_rates(profile, monitor.column_names, adjusted.burst) if is_tied else (),
                "warnings": shape_warnings(
                    (*monitor.columns, monitor.given), table, profile.axes, estimate.noise_floor
                ),
            }
        return {
            **figures,
            **{name: getattr(estimate, name) for name in FIGURES},
            "given": monitor.given and monitor.given.name,
            "unit": monitor.unit,
            "effective_count": round(estimate.count / adjusted.burst) if monitor.unit and table else None,
            "warnings": (*adjusted.warnings, *figures.get("warnings", ())),
        }

    def _unseen(self, window: Pool, reference: Pool) -> Iterator[BlindSpot]:
        given = self._monitor.given
        # Tagged values do not show what is wrong with one column. It leaves the strata nothing to vary.
        yield from find_blind_spots(() if given else self._monitor.columns, window, reference)
        if given and not window.ties[-1].noise_floor:
            yield BlindSpot(
                f"Within each value of {given.name!r} at most one column varies, so there is no tie to "
                "watch. Check the fields and their bins.",
                True,
            )

    def _adjusted(self, window: Window) -> Adjusted:
        monitor = self._monitor
        return adjust(
            *window.view,
            has_given=monitor.given is not None,
            has_unit=monitor.unit is not None,
            burst=monitor.alerts.burst,
        )

    def _of_the_columns(self, window: Window) -> Window:
        """The window as if its sketch had counted only the monitor's columns."""
        adjusted = window.once(self._adjusted)
        table = adjusted.table
        narrowed = Window(window.start, window.end, window.sketch, window.is_whole)
        vars(narrowed)["view"] = (
            adjusted.estimate,
            tagged_with_strata(table) if table and self._monitor.given else table,
        )
        return narrowed
