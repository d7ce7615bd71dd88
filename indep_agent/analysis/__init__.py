"""`scan`, `compare` and `discover` as Python functions, for a notebook or a script.

`functions` has the three, which call the same code as the commands. `tables` takes in paths and data frames,
`results` holds what comes back, and `notebook` draws that. Users import all of it from `indep_agent`.
"""

from indep_agent.analysis.functions import compare, discover, scan
from indep_agent.analysis.results import Records, Result

__all__ = ["Records", "Result", "compare", "discover", "scan"]
