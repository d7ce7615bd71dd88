"""The `indep-agent` command, with a thin module for each subcommand.

Start at `main`. The modules named `*_options` hold the flags that subcommands share. Each module
imports its machinery when it runs, so that `--help` is quick.
"""

import os
import sys
from typing import Annotated

import typer

from indep_agent import __version__
from indep_agent.cli import (
    accept,
    broker,
    check,
    compare,
    demo,
    discover,
    examples,
    incidents,
    produce,
    reset,
    scan,
    silence,
    watch,
    worker,
)
from indep_agent.errors import IndepError

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)

for command in (
    demo.demo,
    watch.watch,
    scan.scan,
    compare.compare,
    discover.discover,
    check.check,
    worker.worker,
    incidents.incidents,
    examples.examples,
    accept.accept,
    silence.silence,
    broker.broker,
    produce.produce,
    reset.reset,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"indep-agent {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Watch how the columns of a stream depend on each other. Start with `indep-agent demo`."""


class _WithoutPandas:
    """An import hook that hides pandas, which pyarrow would load at every start and no command needs."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("indep-agent's commands run without pandas", name=name)


def main() -> None:
    """Run the command line. A mistake in the call ends with one message and exit status 2."""
    # The matrices here are small: a BLAS thread pool would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.meta_path.insert(0, _WithoutPandas)
    try:
        app(prog_name="indep-agent")
    except IndepError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
