"""Asks Evidently and popmon for their verdicts, in an environment of their own under .cache/."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
REQUIREMENTS = HERE / "drift-peers.txt"
NO_TELEMETRY = {"DO_NOT_TRACK": "1", "EVIDENTLY_DISABLE_TELEMETRY": "1", "TQDM_DISABLE": "1"}


def peers_versions():
    return ", ".join(line.replace("==", " ") for line in REQUIREMENTS.read_text().splitlines()[1:])


def peers_verdicts(python, runs):
    """For each table of counts in each run, whether Evidently, popmon, and popmon's phi_K alone fire."""
    return ask_peers(python, "drift_peers_child.py", "runs.npy", lambda path: np.save(path, runs))


def ask_peers(python, script, file_name, write):
    """The JSON that a script prints last, in the peers' environment, for the file that `write` makes."""
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / file_name)
        command = [python, "-P", HERE / script, path]
        done = subprocess.run(command, env=os.environ | NO_TELEMETRY, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])
