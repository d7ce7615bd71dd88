"""Watch how the columns of a stream depend on each other.

The names in `__all__` are the whole public API, which docs/python.md describes. Every module is private.

Read from the data to the commands. `topology` says what to watch, and `records` decodes messages and files
into the columns of `data`. `sketches` count them; `monitoring` keeps windows of those and decides alerts,
which `incidents` gathers. `scanning` runs all that over a file, and `streaming` over Kafka. `web` and
`terminal` show the results, `discovery` chooses monitors, `comparing` reads reference files, and `cli` and
`demo` start things.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from indep_agent.errors import IndepError, InputError, StoredFormatError

__all__ = [
    "Estimate",
    "IndepError",
    "IndependenceSketch",
    "InputError",
    "Records",
    "Result",
    "StoredFormatError",
    "compare",
    "discover",
    "scan",
]
__version__ = "0.1.0"

if TYPE_CHECKING:
    from indep_agent.analysis import Records, Result, compare, discover, scan
    from indep_agent.api import Estimate, IndependenceSketch
else:

    def __getattr__(name: str) -> object:
        """Import numpy and Arrow on first use, so that the command starts at once."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = "api" if name in ("Estimate", "IndependenceSketch") else "analysis"
        return getattr(import_module(f"indep_agent.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
