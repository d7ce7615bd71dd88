"""Watch how the columns of a stream depend on each other.

Read from the data to the commands. `topology` says what to watch, and `records` decodes messages and files
into the columns of `data`. `sketches` count them; `monitoring` keeps windows of those and decides alerts,
which `incidents` gathers. `scanning` runs all that over a file, and `streaming` over Kafka. `web` and
`terminal` show the results, `discovery` chooses monitors, and `cli` and `demo` start things.
Only `api` is public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from indep_agent.errors import IndepError, InputError, StoredFormatError

if TYPE_CHECKING:
    from indep_agent.api import Estimate, IndependenceSketch

__all__ = ["Estimate", "IndepError", "IndependenceSketch", "InputError", "StoredFormatError"]
__version__ = "0.1.0"


def __getattr__(name: str) -> type:
    """Import numpy and Arrow on first use, so that the command starts at once."""
    if name in __all__:
        return getattr(import_module("indep_agent.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
