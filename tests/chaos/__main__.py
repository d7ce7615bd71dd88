"""`python -m tests.chaos`: seeded episodes of mixed faults, and then the time that a failover takes."""

import argparse
import multiprocessing
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from tests.chaos.failover import measure_failover
from tests.chaos.plan import episodes, run_episode
from tests.support.results import publish_page, table


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--faults", type=int, default=300, help="how many, beside upgrades and lost leaders")
    parser.add_argument("--seed", type=int, default=1, help="fixes the data and the order of the faults")
    parser.add_argument("--only", default="", metavar="TEXT", help="just the faults with this in their name")
    parser.add_argument("--episode", type=int, metavar="N", help="just this episode, as when it has failed")
    parser.add_argument("--jobs", type=int, default=1, help="how many episodes run at once")
    arguments = parser.parse_args()

    directory = Path(tempfile.mkdtemp(prefix="indep-chaos-"))
    print(f"Logs are in {directory}, and stay there if a check fails.")
    injected, tally, began = Counter(), Counter(), time.time()
    planned = dict(enumerate(episodes(arguments.faults, arguments.seed, arguments.only)))
    if arguments.episode is not None:
        planned = {arguments.episode: planned[arguments.episode]}
    failed = []
    with ProcessPoolExecutor(
        arguments.jobs, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        runs = {
            pool.submit(run_episode, directory, began, arguments.seed, number, *plan): number
            for number, plan in planned.items()
        }
        for run in as_completed(runs):
            if run.exception():
                failed.append(runs[run])
                print(
                    f"Episode {runs[run]} FAILED:", *traceback.format_exception(run.exception()), flush=True
                )
            else:
                injected.update(name for name, _ in planned[runs[run]][1])
                tally += run.result()
    if failed:
        sys.exit(f"Failed: episodes {sorted(failed)}. Run one again with --episode.")

    body = (
        f"{injected.total()} faults with seed {arguments.seed}, with the two stores in turn. "
        f"All {tally['records']:,} records were counted once. All {tally['windows']:,} exact windows, "
        f"{tally['sampled windows']:,} windows of sampled monitors and {tally['alerts']:,} alert events were "
        f"published as expected, and so were the {tally['repeats']:,} repeats. "
        f"None of the {tally['incidents']:,} incidents was lost, left open or left untold.\n\n"
        + table(["Fault", "Times"], sorted(injected.items()))
    )
    is_full_run = not arguments.only and arguments.episode is None and arguments.faults >= 300
    if is_full_run:
        body += "\n\n## Failover\n\n" + measure_failover(directory / "failover")
    publish_page("chaos", "tests.chaos", "Fault harness", body, keep=is_full_run)
    shutil.rmtree(directory)


if __name__ == "__main__":
    main()
