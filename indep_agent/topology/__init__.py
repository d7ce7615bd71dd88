"""What to watch, as read from a topology file.

Read `model` (a plan, and the whole file), then `monitor`, `column` (columns and filters), `source` (formats
and times), `topics` (their names and patterns) and `alerts`.
"""

from indep_agent.topology.column import ColumnSpec
from indep_agent.topology.model import Identity, Plan, Topology, load_topology, parse_topology
from indep_agent.topology.monitor import Monitor

__all__ = ["ColumnSpec", "Identity", "Monitor", "Plan", "Topology", "load_topology", "parse_topology"]
