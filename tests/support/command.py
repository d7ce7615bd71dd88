"""The installed command, run as a user runs it."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "indep_agent"]


def run_command(*arguments, env=None, **options):
    """Run the command to its end. `env` is added to this process's environment."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        **{"timeout": 300, **({} if "stdin" in options else {"input": ""}), **options},
    )


def records_of(*arguments):
    done = run_command(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def refusal(*arguments):
    """The one message of a call that must be refused."""
    done = run_command(*arguments)
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr
