"""False alarms and detections of the default alerts: python -m benchmarks.alerts [--quick]"""

import argparse
from collections import Counter
from itertools import product

import numpy as np

from benchmarks.report import publish, table
from tests.support.drift import Player, Population, firing_rate, learned_players, play_flights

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
COUNTS = [200, 1_000, 5_000, 100_000, 10_000_000]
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
FLIGHTS = [
    (("hour", "flew"), {"window": "1d"}),
    (("hour", "flew"), {"window": "1d", "alerts": {"pattern": False}}),
    (("hour", "flew"), {"window": "1d", "alerts": {"for": 2}}),
    (("carrier", "origin"), {"window": "1d"}),
    (("carrier", "origin"), {"window": "7d"}),
    (("carrier", "origin"), {"window": "28d", "slide": "7d"}),
    (("carrier", "origin"), {"window": "30d"}),
    (("carrier", "origin"), {"window": "30d", "alerts": {"reference": {"trailing": "90d"}}}),
    (("carrier", "origin"), {"window": "31d"}),
    (("tailnum", "dest"), {"window": "7d"}),
]


def quiet_windows(windows, *, remix):
    """Tallies for each shape. The last run of each population draws every window's size anew."""
    for seed, (sizes, memory) in enumerate(SHAPES):
        random, tally = np.random.default_rng([seed, remix]), Counter()
        for (tie, skew), count in product(TIES, [*COUNTS, None]):
            population, player = Population.tied(sizes, tie, skew), Player(len(sizes))
            slow = np.prod(sizes, dtype=float) > 10_000 and (count is None or count > 5_000)
            for window in range(max(windows // 4, 1) + 1 if slow else windows + 1):
                mix = population.remixed(random) if remix else population
                size = count or int(np.exp(random.uniform(np.log(200), np.log(1e7))))
                record = player.close(mix.sketch(random, size, memory))
                if window:
                    tally.update(["windows", *record.alerts])
                    tally.update(sampled=not record.exact)
        yield f"{shape(sizes)}, {memory or '1MiB'}", tally


def quiet_table(windows, *, remix):
    rows = list(quiet_windows(windows, remix=remix))
    rows.append(("**all**", sum((tally for _, tally in rows), Counter())))
    return table(
        ["Values a column, memory", "Windows", "Of them sampled", "`pattern` firing", "`strength` firing"],
        [
            [name, *(f"{t[key]:,}" for key in ("windows", "sampled", "pattern", "strength"))]
            for name, t in rows
        ],
    )


def detections(population, runs, count=5_000, memory=None, **settings):
    """How often a swap fires, how often swapped cells then lead, and how often a shuffle fires."""
    random, tally, swapped = np.random.default_rng(1), Counter(), population.swapped()
    for learned in learned_players(population, random, runs, count, memory, **settings):
        for change, after in (
            ("swap", swapped.sketch(random, count, memory)),
            ("shuffle", population.sketch(random, count, memory, shuffled=0.2)),
        ):
            player = learned.restarted()
            tally[change] += bool(player.close(after).alerts)
            if change == "swap" and player.events:
                tally["led"] += all(cell.values[-1] in ("v0", "v1") for cell in player.events[0].cells[:2])
    return [tally[key] / runs for key in ("swap", "led", "shuffle")]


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
    for sizes, burst in product([(5, 5), (50, 10)], [1, 20]):
        random, population = np.random.default_rng(2), Population.tied(sizes, 0.6, 1.0)
        rates = []
        for after in (population, population.swapped()):
            fired = 0
            for _ in range(windows):
                player = Player(alerts={"burst": burst})
                player.close(population.bursts(random, 5_000, 10))
                fired += bool(player.close(after.bursts(random, 5_000, 10)).alerts)
            rates.append(f"{fired / windows:.1%}")
        rows.append([shape(sizes), burst, windows, *rates])
    return table(["Values a column", "`burst`", "Runs", "Fires with no change", "Fires on a swap"], rows)


def flights_table():
    rows = []
    for names, settings in FLIGHTS:
        records, events = play_flights(names, **settings)
        starts = [f"{event.window_start[5:10]} {event.kind}" for event in events if event.status == "firing"]
        listed = ", ".join(starts[:4]) + (", ..." if len(starts) > 4 else "")
        written = str(settings).replace("'", "").replace("False", "false")
        rows.append([" x ".join(names), f"`{written}`", len(records), len(starts), listed or "none"])
    return table(["Columns", "Settings", "Windows", "Alerts", "Start of the first window of each"], rows)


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

Each shape runs independent and tied, uniform and skewed, with windows of 200 to 10 million records, and
with sizes that jump about in that range from one window to the next.

{quiet_table(1 if quick else 20, remix=False)}

## Only the marginals change

The same runs, but each window multiplies every value's share by a new random factor, typically between 0.5
and 2. The odds ratios stay as they were. Such a change moves the excess of a tied pair, which `strength`
discounts where the reference has enough records of each value.

{quiet_table(1 if quick else 8, remix=True)}

## The association changes

The share of runs that fire in the first window after the change. A swap exchanges the two commonest labels of
the last column, which leaves the distance as it was. *Lead* means that the first two cells of the event both
have a swapped label. In the uniform tables of 200 and 500 values, a swap touches at most 1% of the records,
which is under the minimum effect. A missed shuffle is a limit of the [method](../alerts.md#method): the
sampled table is too coarse for `pattern`, and the excess moves by under 0.1.

{detection_table(5 if quick else 100)}

## One value is rerouted

Every record with the third commonest value of the first column gets another value in the last column. These
are shares of runs that fire in the first window of 5,000 records. The last column is a harmless change: a new
value arrives in the first column with 15% of the traffic, all with one partner.
If the columns were independent, that does tie them, and `strength` says so.

{reroute_table(5 if quick else 100)}

## Records come in bursts

Each of 5,000 visitors a window sends the same values a random number of times, 10 on average. The default,
`burst: 1`, takes them for independent records.

{bursts_table(5 if quick else 200)}

## The flights of 2013

"flew" is `{{field: dep_time, as: present}}`.

{flights_table()}
"""
    publish("alerts", "False alarms and detections", body, keep=not quick)


if __name__ == "__main__":
    main()
