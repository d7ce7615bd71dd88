"""Made-up incidents, and a stream of orders in which one column can be broken."""

import numpy as np

from indep_agent.incidents.record import IncidentEvent
from indep_agent.units import HOUR, parse_instant

START = parse_instant("2024-03-01")
COLUMNS = ["country", "currency", "warehouse", "carrier"]


def incident(status="firing", **fields):
    defaults = {
        "topology": "shop",
        "id": "0123abcd",
        "revision": int(status == "resolved"),
        "columns": ("a",),
        "certain": True,
        "monitors": ("first",),
        "window_start": "2024-03-01T01:00:00Z",
        "window_end": "2024-03-01T02:00:00Z",
        "message": "Suspect a.",
    }
    return IncidentEvent(status=status, **defaults | fields)


def orders(hours, broken=None, size=2_000):
    """Four columns that all follow one hidden region. In `broken`, two values are swapped."""
    records = []
    for hour in hours:
        random = np.random.default_rng(hour)
        region = random.integers(4, size=size)
        codes = {
            n: np.where(random.random(size) < 0.9, region, random.integers(4, size=size)) for n in COLUMNS
        }
        if broken:
            codes[broken] = np.array([1, 0, 2, 3])[codes[broken]]
        times = START + hour * HOUR + np.sort(random.integers(HOUR, size=size))
        records += [
            {"time": int(time), **{name: f"{name}{codes[name][row]}" for name in COLUMNS}}
            for row, time in enumerate(times)
        ]
    return records
