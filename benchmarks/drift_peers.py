"""Alerts beside Evidently and popmon, on the same records: python -m benchmarks.drift_peers [--quick]"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.alerts import percent, shape, table
from benchmarks.environments import python_with
from indep_agent import sketches
from tests.support.drift import Player, Population

HERE = Path(__file__).parent
RESULTS = HERE.parent / "docs" / "results" / "drift_peers.md"
REQUIREMENTS = HERE / "drift-peers.txt"
NO_TELEMETRY = {"DO_NOT_TRACK": "1", "EVIDENTLY_DISABLE_TELEMETRY": "1", "TQDM_DISABLE": "1"}

# Enough to fill popmon's rolling reference of ten windows.
CALM_WINDOWS = 12
# What happens in the last window, whether it deserves an alert, values in each column, records in a window.
SCENARIOS = [
    ("nothing", False, (5, 5), 200),
    ("nothing", False, (5, 5), 5_000),
    ("nothing", False, (50, 20), 5_000),
    ("the marginals change", False, (5, 5), 5_000),
    ("the marginals change", False, (50, 20), 5_000),
    ("1% of rows are shuffled", False, (5, 5), 50_000),
    ("two labels are swapped", True, (5, 5), 200),
    ("two labels are swapped", True, (5, 5), 5_000),
    ("two labels are swapped", True, (50, 20), 5_000),
    ("20% of rows are shuffled", True, (5, 5), 200),
    ("20% of rows are shuffled", True, (5, 5), 5_000),
    ("20% of rows are shuffled", True, (50, 20), 5_000),
]
CHANGES = {
    "nothing": lambda population, random, count: population.rows(random, count),
    "the marginals change": lambda population, random, count: population.remixed(random, 0.2).rows(
        random, count
    ),
    "1% of rows are shuffled": lambda population, random, count: population.rows(random, count, 0.01),
    "two labels are swapped": lambda population, random, count: population.swapped().rows(random, count),
    "20% of rows are shuffled": lambda population, random, count: population.rows(random, count, 0.2),
}


def peers_versions():
    return ", ".join(line.replace("==", " ") for line in REQUIREMENTS.read_text().splitlines()[1:])


def peers_verdicts(python, question, runs):
    """Their verdicts on the "last" window of each run of rows, or on "every" one of each run of tables."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "runs.npy"
        np.save(path, runs)
        command = [python, "-P", HERE / "drift_peers_child.py", question, path]
        done = subprocess.run(command, env=os.environ | NO_TELEMETRY, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def own_verdict(population, run):
    player = Player()
    for rows in run:
        sketch = sketches.create("sketch", 2)
        sketch.update(population.columns(rows))
        record = player.close(sketch)
    return bool(record.alerts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two runs each, and nothing is written")
    quick = parser.parse_args().quick
    repeats = 2 if quick else 20
    python, rows = python_with(REQUIREMENTS), []
    for seed, (change, deserved, sizes, count) in enumerate(SCENARIOS):
        random, population = np.random.default_rng(seed), Population.tied(sizes, 0.7, 1.0)
        runs = np.empty((repeats, CALM_WINDOWS + 1, count, 2), np.int16)
        for run in runs:
            run[:-1] = [population.rows(random, count) for _ in range(CALM_WINDOWS)]
            run[-1] = CHANGES[change](population, random, count)
        rates = [
            np.mean([own_verdict(population, run) for run in runs]),
            *np.mean(peers_verdicts(python, "last", runs), 0),
        ]
        wanted = "alert" if deserved else "quiet"
        rows.append([change, shape(sizes), f"{count:,}", wanted, *percent(rates)])

    headings = ["In the last window", "Values a column", "Records", "Wanted", "indep-agent"]
    headings += ["Evidently", "Evidently, 0.05", "popmon", "popmon, φK only"]
    text = f"""# Alerts beside Evidently and popmon

Written by `python -m benchmarks.drift_peers`. It installs the peers under `.cache/`
({peers_versions()}) and runs them with telemetry off. The figures do not depend on the hardware.

A run is {CALM_WINDOWS} calm windows and one more, of two Zipf columns that are tied in 70% of records. Every
tool sees the same records. Each figure is the share of {repeats} runs with an alert in the last window.

{table(headings, rows)}

| Column | What runs |
| --- | --- |
| indep-agent | Default settings; any alert. |
| Evidently | `TestCorrelationChanges(method="cramer_v")` on the last two windows; default limit, 0.25. |
| Evidently, 0.05 | The same with `corr_diff=0.05`. |
| popmon | Default rules and a rolling reference; any red light on the two-column histogram. |
| popmon, φK only | The same, counting only the lights of its correlation measure. |

"Wanted" is this project's aim: an alert when the columns go together in a materially different way. popmon
sets out to report any change in the joint distribution, so by its own aim it is right to fire when the
marginals change. There, each value's share is multiplied by a random factor of about 0.8 to 1.2.
"""
    print(text)
    if not quick:
        RESULTS.write_text(text)


if __name__ == "__main__":
    main()
