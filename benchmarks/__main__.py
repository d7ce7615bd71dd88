"""`make bench`: the named benchmarks, or all of them. Each rewrites its page in docs/results/."""

import os
import subprocess
import sys

BENCHMARKS = [
    *("throughput", "scaling", "latency", "decoding"),
    *("sketch_speed", "accuracy", "noise", "given_and_unit", "paper", "paper_width"),
    *("whole_stream", "real_alerts", "long_run", "alerts", "incidents", "watch"),
    *("compare", "compare_splits"),
]
FLAGS = {"whole_stream": ["--held-out", "--peers"]}

environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
failed = [
    name
    for name in sys.argv[1:] or BENCHMARKS
    if subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}", *FLAGS.get(name, ())], env=environment
    ).returncode
]
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
