"""Runs monitors over a table, such as a file or a topic's history, with the worker's own code.

Start at `scan` in `run`. `tables` says what it can read, `plans` makes a plan of a few arguments or of a
topology file, `checks` refuses one that cannot be run, and `counting` takes batches through the monitors.
`examples` finds the records that an incident has touched, and `units` a `unit` that a monitor lacks.
"""

from indep_agent.scanning.checks import check_sizes, check_topology
from indep_agent.scanning.counting import Scan
from indep_agent.scanning.plans import plan_of_columns, plan_of_file
from indep_agent.scanning.run import ScanResult, scan
from indep_agent.scanning.tables import FileTable, MemoryTable, Table

__all__ = [
    "FileTable",
    "MemoryTable",
    "Scan",
    "ScanResult",
    "Table",
    "check_sizes",
    "check_topology",
    "plan_of_columns",
    "plan_of_file",
    "scan",
]
