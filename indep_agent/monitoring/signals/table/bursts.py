"""The figures of a window whose records come in groups: `alerts.burst`."""

import math
from dataclasses import replace

from indep_agent.monitoring.signals.table.tie import sketch_error
from indep_agent.sketches.base import Estimate
from indep_agent.sketches.noise import noise_floor
from indep_agent.sketches.significance import p_values
from indep_agent.sketches.stack import Stack
from indep_agent.sketches.table import Table


def allowing_for_bursts(estimate: Estimate, table: Table, burst: int) -> Estimate:
    """The estimate with the noise floor, excess and p-value of a table of `burst` times fewer records."""
    if burst == 1 or estimate.distance is None or not estimate.noise_floor:
        return estimate
    # Two draws are the fewest that have a floor at all.
    draws = max(table.count / burst, 2.0)
    marginals = [marginal.counts * (draws / table.count) for marginal in table.marginals]
    members = [
        draws / float(counts @ (1 / marginal.inclusion)) / marginal.inclusion
        for counts, marginal in zip(marginals, table.marginals, strict=True)
    ]
    floor = max(noise_floor(marginals, members), estimate.noise_floor)
    if table.exact:
        tables = Stack.of([(marginals, list(table.cells.T), table.counts * (draws / table.count))])
        p_value = float(p_values(tables)[0])
    else:
        spread = math.sqrt(sketch_error(estimate) ** 2 + 1 / draws)
        p_value = math.erfc((estimate.distance - floor) / spread / math.sqrt(2)) / 2
    return replace(
        estimate,
        noise_floor=floor,
        excess=max(estimate.distance - floor, 0.0),
        p_value=max(p_value, estimate.p_value or 0),
    )
