"""The source of each release, out of this repository's history, for tests of upgrades."""

import io
import os
import subprocess
import tarfile
import tempfile
from contextlib import suppress

from tests.support.command import ROOT
from tests.support.kafka import CACHE

FIRST_RELEASE = "0019cd3"
SECOND_RELEASE = "eb4e8f4"


def released_source(commit=FIRST_RELEASE):
    """A folder with that release's package, chart and config. `python -m indep_agent` there runs it."""
    folder = CACHE / f"released-{commit}"
    if not folder.exists():
        command = ["git", "archive", commit, "indep_agent", "helm", "config"]
        done = subprocess.run(command, cwd=ROOT, capture_output=True)
        assert done.returncode == 0, f"upgrade tests need the whole git history: {done.stderr.decode()}"
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = tempfile.mkdtemp(dir=CACHE)
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(partial, filter="data")
        with suppress(OSError):  # Another process was quicker.
            os.rename(partial, folder)
    return folder
