"""Compares records with a reference file: one table for `compare`, or every window of a monitor.

Both are a monitor with `reference: {file: ...}`, which `monitoring` judges. This package makes the summary
that such a monitor needs. `roles` finds the file's time, and the columns whose values are not worth
comparing. `summaries` then counts the file, and `run` has `compare`, whose two tables are `sides`.
docs/method/compare.md gives the method.
"""

from indep_agent.comparing.run import compare
from indep_agent.comparing.summaries import read_references, summarise_file

__all__ = ["compare", "read_references", "summarise_file"]
