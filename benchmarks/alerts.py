"""The default alerts on generated data: python -m benchmarks.alerts [--quick]"""

import argparse
from collections import Counter
from itertools import product

import numpy as np

from benchmarks.report import publish, table
from indep_agent.monitoring.drift.tuning import TUNING
from tests.support.detections import detections
from tests.support.drift import Player, Population, firing_rate
from tests.support.rhythms import Stream, office, on_weekdays, smooth, weekend

# Values in each column, and the sketch's memory where it is not the default.
SHAPES = [
    ((2, 2), None),
    ((16, 3), None),
    ((50, 50), None),
    ((1_000, 20), "32KiB"),
    ((100_000, 20), "256KiB"),
    ((100_000, 100_000), None),
    ((5, 5, 5), None),
    ((40, 40, 40), "32KiB"),
    ((10, 6, 4, 2), None),
]
# How often the other columns follow from the first, and the Zipf exponent of the marginals.
TIES = [(0.0, 0.0), (0.0, 1.1), (0.4, 1.1), (0.9, 0.5)]
COUNTS = [200, 5_000, 10_000_000]
TIED_PAIRS = [
    ((2, 2), 0.8, 0.0),
    ((5, 5), 0.8, 0.0),
    ((16, 3), 0.6, 1.0),
    ((20, 20), 0.8, 0.0),
    ((50, 50), 0.8, 1.0),
    ((1_000, 50), 1.0, 1.0),
    ((100_000, 100_000), 0.8, 1.1),
    ((5, 5, 5), 0.8, 1.0),
]
# No label is common in these, and the cells hold a few records each.
THIN_PAIRS = [((200, 200), 0.8, 0.0), ((500, 500), 1.0, 0.0)]
SAMPLED_PAIRS = [
    ((300, 300), 0.8, 1.0, "32KiB"),
    ((100_000, 20), 0.8, 1.1, "64KiB"),
    ((100_000, 100_000), 0.8, 1.1, "256KiB"),
]
BURSTS = [{}, {"reference": "previous"}, {"reference": "previous", "burst": 20}]
RHYTHMS = {
    "Office hours, every day": (office, {}),
    "Office hours, on weekdays": (on_weekdays, {}),
    "A smooth daily cycle": (smooth, {}),
    "A weekend, in daily windows": (weekend, {"window": "1d"}),
}


def quiet_windows(windows, *, remix):
    """Tallies for each shape. The last run of each population draws every window's size anew."""
    for seed, (sizes, memory) in enumerate(SHAPES):
        random, tally = np.random.default_rng([seed, remix]), Counter()
        for (tie, skew), count in product(TIES, [*COUNTS, None]):
            population, player = Population.tied(sizes, tie, skew), Player(len(sizes))
            slow = np.prod(sizes, dtype=float) > 10_000 and (count is None or count > 5_000)
            if slow and count is not None:
                continue
            for _ in range(TUNING.windows_to_learn + (windows // 4 if slow else windows)):
                mix = population.remixed(random) if remix else population
                size = count or int(np.exp(random.uniform(np.log(200), np.log(1e7))))
                record = player.close(mix.sketch(random, size, memory))
                if record.learning:
                    tally.update(learning=1, early=bool(record.alerts))
                else:
                    tally.update(["windows", *record.alerts])
                    tally.update(sampled=not record.exact)
        yield f"{shape(sizes)}, {memory or '1MiB'}", tally


def quiet_table(windows, *, remix):
    rows = list(quiet_windows(windows, remix=remix))
    rows.append(("**all**", sum((tally for _, tally in rows), Counter())))
    return table(
        [
            "Values a column, memory",
            "Windows",
            "Of them sampled",
            "`pattern` firing",
            "`strength` firing",
            "Windows while learning",
            "Of them firing",
        ],
        [
            [
                name,
                *(
                    f"{t[key]:,}"
                    for key in ("windows", "sampled", "pattern", "strength", "learning", "early")
                ),
            ]
            for name, t in rows
        ],
    )


def detection_table(runs):
    rows = [
        [
            shape(sizes),
            tie,
            skew,
            "5,000",
            runs,
            *percent(detections(Population.tied(sizes, tie, skew), runs)),
        ]
        for sizes, tie, skew in TIED_PAIRS + THIN_PAIRS
    ]
    few = max(runs // 5, 1)
    for sizes, tie, skew, memory in SAMPLED_PAIRS:
        rates = detections(Population.tied(sizes, tie, skew), few, 300_000, memory)
        rows.append([f"{shape(sizes)}, sampled in {memory}", tie, skew, "300,000", few, *percent(rates)])
    headings = ["Values a column", "Tie", "Skew", "Records", "Runs"]
    return table([*headings, "Swap fires", "Swapped cells lead", "20% shuffle fires"], rows)


def reroute_table(runs):
    rows = []
    for sizes, tie in [((7, 7), 1.0), ((7, 4), 0.6), ((7, 5), 0.0), ((30, 30), 0.9), ((7, 7, 3), 0.9)]:
        population = Population.tied(sizes, tie, 1.0)
        changes = [population.rerouted(2, to) for to in (0, None, sizes[-1])] + [
            population.with_newcomer(0.15)
        ]
        rows.append([shape(sizes), tie, *percent(firing_rate(population, after, runs) for after in changes)])
    return table(
        ["Values a column", "Tie", "To the commonest value", "To null", "To a new value", "A new market"],
        rows,
    )


def bursts_table(windows):
    """Each of 5,000 visitors sends a geometric number of equal records, 10 on average."""
    rows = []
    for sizes, alerts in product([(5, 5), (50, 10)], BURSTS):
        random, population = np.random.default_rng(2), Population.tied(sizes, 0.6, 1.0)
        player, calm, swaps = Player(alerts=alerts), [], []
        for _ in range(windows):
            calm.append(bool(player.close(population.bursts(random, 5_000, 10)).alerts))
            swaps.append(
                bool(player.restarted().close(population.swapped().bursts(random, 5_000, 10)).alerts)
            )
        written = f"`{alerts}`".replace("'", "") if alerts else "default"
        rows.append([shape(sizes), written, windows, *percent([np.mean(calm), np.mean(swaps)])])
    return table(
        ["Values a column", "`alerts`", "Windows", "Firing with no change", "Firing on a swap"], rows
    )


def rhythm_table(weeks):
    rows = []
    for name, (tie, settings) in RHYTHMS.items():
        stream = Stream(**settings)
        rows.append([name, *(len(stream.firing_hours(tie, 7 * 24)) for _ in range(weeks))])
    return table(["Rhythm", *(f"Week {week + 1}" for week in range(weeks))], rows)


def percent(shares):
    return [f"{share:.0%}" for share in shares]


def shape(sizes):
    return " x ".join(f"{size:,}" for size in sizes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few runs, and nothing is written")
    quick = parser.parse_args().quick
    body = f"""
Alert settings are the defaults, and seeds are fixed. *Tie* is the share of records in which the other columns
follow from the first, and *skew* the Zipf exponent of the values (0 is uniform).

## Nothing changes

Each shape runs independent and tied, uniform and skewed, with windows of 200, 5,000 and 10 million records
(the last only on small tables), and with sizes that jump about in that range from one window to the next.

{quiet_table(1 if quick else 24, remix=False)}

## Only the marginals change

The same runs, but each window multiplies every value's share by a new random factor, typically between 0.5
and 2. The odds ratios stay as they were. Such a change moves the excess of a tied pair, which `strength`
discounts where the reference has enough records of each value.

{quiet_table(1 if quick else 12, remix=True)}

## The association changes

The share of runs that fire in the first window after the change. A swap exchanges the two commonest labels of
the last column, which leaves the distance as it was. *Lead* means that the first two cells of the event both
have a swapped label. In the uniform tables of 200 and 500 values, a swap touches at most 1% of the records,
which is under the minimum effect. Each monitor has had ten calm windows.

{detection_table(5 if quick else 25)}

## One value is rerouted

Every record with the third commonest value of the first column gets another value in the last column. These
are shares of runs that fire in the first window of 5,000 records. The last column is a harmless change: a new
value arrives in the first column with 15% of the traffic, all with one partner.
If the columns were independent, that does tie them, and `strength` says so.

{reroute_table(5 if quick else 25)}

## Records come in bursts

Each of 5,000 visitors a window sends the same values a random number of times, 10 on average. `previous`
takes them for independent records unless it is told `burst`; the default learns how much they vary.

{bursts_table(5 if quick else 60)}

## Rhythms

Windows that fire in each week of a stream that starts on a Monday. Windows are hourly unless it says
otherwise, and hold 3,000 records. Two columns of two values agree in 80% of them in office hours and
in 50% outside.

{rhythm_table(1 if quick else 4)}
"""
    publish("alerts", "Alerts on generated data", body, keep=not quick)


if __name__ == "__main__":
    main()
