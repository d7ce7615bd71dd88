"""The p-value and the noise floor with `given` and `unit`, beside those of a monitor without the key."""

import argparse
from functools import partial

import numpy as np

from benchmarks.report import publish, table
from tests.support.strata import CASES, Records, in_strata, in_units

MORE_CASES = {
    "3 large strata, 3 x 3": (partial(in_strata, strata=3, records=3000, sizes=(3, 3), evenness=3), 0.08),
    "500 strata of 2, 3 x 3": (partial(in_strata, strata=500, records=1000, sizes=(3, 3)), 0.2),
    "200 strata with rare values": (
        partial(in_strata, strata=200, records=4000, sizes=(3, 3), evenness=0.05),
        0.1,
    ),
    "20 strata, 40 x 30": (partial(in_strata, strata=20, records=2000, sizes=(40, 30), evenness=0.2), 0.15),
    "500 units of 10": (partial(in_units, units=500, sizing="equal"), 0.25),
    "30 Pareto units": (partial(in_units, units=30, sizing="pareto"), 0.9),
    "300 lognormal units, 200 x 2": (partial(in_units, units=300, sizing="lognormal", sizes=(200, 2)), 0.9),
    "500 Pareto units in 4 strata": (partial(in_units, units=500, sizing="pareto", strata=4), 0.4),
}


def _row(name: str, make: partial[Records], tie: float, runs: int) -> list[str]:
    untied = [make(np.random.default_rng(seed), tie=0) for seed in range(runs)]
    estimates = [records.adjusted().estimate for records in untied]
    plain = [Records(records.columns).sketch().estimate() for records in untied[: runs // 5]]
    tied = [make(np.random.default_rng(seed), tie=tie).adjusted().estimate for seed in range(runs // 5)]
    distance, floor = np.mean([(each.distance, each.noise_floor) for each in estimates], axis=0)
    alarms, plain_alarms, power = (
        np.mean([each.p_value < 0.05 for each in own]) for own in (estimates, plain, tied)
    )
    return [
        name,
        f"{distance:.4f}",
        f"{floor:.4f}",
        f"{alarms:.1%}",
        f"{plain_alarms:.0%}",
        f"{tie:.0%}",
        f"{power:.0%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the runs, and write nothing")
    runs = 50 if (quick := parser.parse_args().quick) else 500
    header = [
        "Records",
        "Distance",
        "Noise floor",
        "p < 0.05",
        "p < 0.05 without the keys",
        "Copied",
        "Then p < 0.05",
    ]
    body = f"""
The records are generated, and their tables are 2 x 2 unless a row says otherwise. In strata, each column
depends on the stratum and on nothing else. In units, each unit draws one record and repeats it. The first
three figures are over {runs} seeds without a tie. The others are over {runs // 5}. For the last, the second
column copies the first in the given share of the records, or of the units.

{table(header, (_row(name, *case, runs) for name, case in (CASES | MORE_CASES).items()))}
"""
    publish("given_and_unit", "Strata and units", body, keep=not quick)


if __name__ == "__main__":
    main()
