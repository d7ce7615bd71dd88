"""The commands that the page offers to copy."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import NamedTuple


class Commands(NamedTuple):
    """What an `indep-agent` command needs to be run from any directory of the worker's machine."""

    topology_file: Path
    broker: str
    config_file: Path | None = None

    def line(self, command: str, *arguments: str) -> str:
        """A command on this topology, quoted for a shell."""
        program = ["indep-agent"] if shutil.which("indep-agent") else [sys.executable, "-m", "indep_agent"]
        config = [f"--config={self.config_file.absolute()}"] if self.config_file else []
        topology = str(self.topology_file.absolute())
        return shlex.join([*program, command, topology, *arguments, f"--broker={self.broker}", *config])
