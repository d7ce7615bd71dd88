"""The default alerts on real data, beside popmon and Evidently: python -m benchmarks.real_alerts [--quick]"""

import argparse
import sys
from collections import defaultdict
from itertools import pairwise

import numpy as np

from benchmarks.drift_peers import REQUIREMENTS, peers_verdicts, peers_versions
from benchmarks.environments import python_with
from benchmarks.report import publish, table
from tests.support import real_data
from tests.support.planted_faults import FAULTS, MIN_COUNT, Judged, Trial

# Faults go into the second column.
TUNED_ON = {
    real_data.flights: [
        *("carrier origin 1d", "dest origin 1d", "dest carrier 7d", "carrier delay 1d", "origin delay 1d"),
        *("hour flew 1d", "carrier delay 7d"),
    ],
    real_data.groceries: [
        *("department brand 1d", "store_id department 1d", "age income 1d", "department income 1d"),
        "product_category discount 7d",
    ],
    real_data.spring_groceries: ["department brand 1h", "age income 1h"],
    real_data.stops: ["race problem 7d", "precinct race 7d", "precinct problem 1d"],
    real_data.ratings: ["genre rating 28d", "decade rating 28d"],
}
# Never choose a constant by these: they would stop being a test.
HELD_OUT = {
    real_data.pets: ["species zip_code 7d", "primary_breed species 7d", "primary_breed secondary_breed 7d"],
    real_data.rodents: ["species_id plot_type 91d", "species_id sex 91d", "genus size 91d"],
    real_data.tweets: ["source part 28d", "source link 28d"],
    real_data.weather: ["origin wind 7d", "wind damp 7d"],
    real_data.births: ["state wday 28d"],
}
WITH_PEERS = {
    *("carrier origin 1d", "origin delay 1d", "department brand 1d"),
    *("race problem 7d", "precinct problem 1d", "genre rating 28d"),
}
PEERS = ("Evidently", "popmon", "popmon, φK only")
MAX_FIRING, MAX_WORST, MIN_CAUGHT, MAX_INVERTED = 0.01, 0.10, 0.75, 0.01
HEADINGS = [
    "Windows",
    "Healthy windows firing",
    "Worst monitor",
    "Faults",
    "Caught",
    "Fired only after the repair",
]
SIZES = (0, 0.5, 1, 2, np.inf)


def summary(scores):
    """Firing, worst, caught and inverted. Firing and caught are means over the monitors."""
    firing = [score.firing for score in scores]
    caught = np.mean([np.mean(score.caught) for score in scores if score.caught])
    faults = sum(len(score.caught) for score in scores)
    return np.mean(firing), max(firing), caught, sum(score.inverted for score in scores) / faults


def summary_row(name, scores):
    firing, worst, caught, inverted = summary(scores)
    windows, faults = sum(score.windows for score in scores), sum(len(score.caught) for score in scores)
    return [name, f"{windows:,}", f"{firing:.1%}", f"{worst:.0%}", faults, f"{caught:.0%}", f"{inverted:.1%}"]


def peers_scores(python, trial):
    windows = [
        at for at in np.unique(trial.pane).tolist() if trial.table("clean", at, at + 1).sum() >= MIN_COUNT
    ]
    tables = np.array(
        [[trial.table(variant, at, at + 1) for at in windows] for variant in trial.variants], int
    )
    verdicts = np.array(peers_verdicts(python, tables))

    def judged(fires):
        began = {
            at for at, now, before in zip(windows, fires, [False, *fires], strict=False) if now and not before
        }
        return Judged(dict(zip(windows, fires, strict=True)), began)

    return {
        peer: trial.score(dict(zip(trial.variants, map(judged, verdicts[:, :, at]), strict=True)))
        for at, peer in enumerate(PEERS)
    }


class Results:
    def __init__(self, python):
        self._python = python
        self.beside_peers = defaultdict(list)
        # Each fault's size over the `detectable` of the window in which it began, and whether it was caught.
        self.by_size = []

    def run(self, datasets):
        """The monitors' scores, and their table."""
        scores, rows = [], []
        for load, monitors in datasets.items():
            data = load()
            for monitor in monitors:
                trial = Trial(data, monitor)
                judged, records = trial.scan()
                scores.append(score := trial.score(judged))
                rows.append(
                    [
                        load.__name__.replace("_", " "),
                        trial.name,
                        trial.window,
                        *self._row(trial, score, records),
                    ]
                )
                print(*rows[-1], sep="  ", file=sys.stderr)
                if self._python and monitor in WITH_PEERS:
                    for tool, result in ({"indep-agent": score} | peers_scores(self._python, trial)).items():
                        self.beside_peers[tool].append(result)
        headings = [
            "Data",
            "Columns",
            "Window",
            "Records",
            "`detectable`",
            "Firing",
            "Alerts",
            *map(str.title, FAULTS),
        ]
        return scores, table(headings, rows)

    def _row(self, trial, score, records):
        hits = defaultdict(list)
        for ((fault, start), size), caught in zip(trial.material.items(), score.caught, strict=True):
            hits[fault].append(caught)
            if detectable := records.get(start, {}).get("detectable"):
                self.by_size.append((size / detectable, caught))
        return [
            f"{np.median([record['count'] for record in records.values()]):,.0f}",
            f"{np.median([record['detectable'] or 1 for record in records.values()]):.2f}",
            f"{score.firing:.1%}",
            score.incidents,
            *(f"{sum(hits[fault])} of {len(hits[fault])}" if hits[fault] else "-" for fault in FAULTS),
        ]

    def size_table(self):
        ratios, caught = np.array(self.by_size).T
        rows = [
            [
                f"{low:g} to {high:g}" if high < np.inf else f"over {low:g}",
                among.sum(),
                f"{caught[among].mean():.0%}",
            ]
            for low, high in pairwise(SIZES)
            if (among := (low <= ratios) & (ratios < high)).any()
        ]
        return table(["The fault's size over `detectable`", "Faults", "Caught"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="without the peers, and nothing is written")
    quick = parser.parse_args().quick
    results = Results(None if quick else python_with(REQUIREMENTS))
    (unseen, unseen_table), (tuned, tuned_table) = map(results.run, (HELD_OUT, TUNED_ON))
    overall = [summary_row(f"{len(tuned)}, tuned on", tuned), summary_row(f"{len(unseen)}, held out", unseen)]
    body = f"""
Every monitor has default settings, and runs through `indep-agent scan`. The figures do not depend on the
hardware. `tests/support/real_data.py` credits the data.

{table(["Monitors", *HEADINGS], overall)}

The constants were chosen on the first set and on other pairs of the same data. The held-out data was first
run after that. Of the later changes to the rule, one was prompted by it: the test for a field that goes
missing. Firing and caught are means over the monitors. *Healthy* means untouched: real events, such as a
blizzard, are among those windows, so the aim is not 0.
Windows of under {MIN_COUNT} records are left out.

A fault goes into the second column half way through a window, and lasts three and a half. It counts if it
leaves 5% of the records in other cells than the healthy association would. It is caught if an alert begins
while it lasts that the untouched data does not raise.

| Fault | What happens |
| --- | --- |
| Swap | The two commonest labels change places. |
| Shuffle | The values of 20% of the records are dealt anew. |
| Null | The value is missing for the second commonest value of the first column. |
| Join | Each record gets the value of the next key in the joined table, or else of the record before it. |

## Beside popmon and Evidently

On {len(WITH_PEERS)} of the first set ({"; ".join(sorted(WITH_PEERS))}),
every tool sees the same records. The peers ({peers_versions()})
have their default limits. Evidently runs `TestCorrelationChanges(method="cramer_v")` on each window and the
one before. popmon has a rolling reference, and fires on any red light of the two-column histogram, or only on
those of its correlation measure. It sets out to report any change in the joint distribution, so by its own
aim much of its firing is right.

{table(["Tool", *HEADINGS], [summary_row(tool, scores) for tool, scores in results.beside_peers.items()])}

## What `detectable` is worth

{results.size_table()}

## Each monitor

Records and `detectable` are medians over the windows. The last four columns are faults caught.

{tuned_table}

Held out:

{unseen_table}
"""
    publish("real_alerts", "Alerts on real data", body, keep=not quick)
    firing, worst, caught, inverted = summary(tuned)
    if firing > MAX_FIRING or worst > MAX_WORST or caught < MIN_CAUGHT or inverted > MAX_INVERTED:
        sys.exit("The alerts miss their targets.")


if __name__ == "__main__":
    main()
