"""Programs from outside Python that tests drive."""

import os
import shutil
import subprocess
from contextlib import contextmanager, suppress

import pytest

from tests.support.kafka import CACHE
from tests.support.workers import wait_for

# Where .ci/install-tools puts the programs that Debian lacks. They come before any on the PATH.
_SEARCHED = os.pathsep.join([str(CACHE / "kubernetes" / "bin"), *os.get_exec_path()])


def find_tool(*names):
    """The path of the first of these programs. Without one, a test fails in CI and is skipped elsewhere."""
    paths = (shutil.which(name, path=_SEARCHED) for name in names)
    return next(filter(None, paths), None) or not_installed(names[0])


def not_installed(name):
    give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    give_up(f"{name} is not installed; on Debian, run .ci/install-tools")


@contextmanager
def run_server(command, log):
    """Runs a program until the block ends. Gives a function to wait with, which fails with the log."""
    with (
        open(log, "wb") as file,
        subprocess.Popen(command, stdout=file, stderr=file, cwd=log.parent) as process,
    ):

        def wait_until(condition):
            def is_over():
                with suppress(OSError):
                    return process.poll() is not None or condition()

            wait_for(is_over, lambda: f"{command[0]}:\n{log.read_text()[-3000:]}")
            assert process.poll() is None, log.read_text()[-3000:]

        try:
            yield wait_until
        finally:
            process.kill()
