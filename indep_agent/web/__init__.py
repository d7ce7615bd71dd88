"""What a worker shows over HTTP: gauges, health, the API and the page.

Read `server` and `routes` first. `metrics` and `estimate_metrics` make the gauges. `board`, `history` and
`incident_list` remember what the page shows, `commands` spells those that it offers, `page` builds it from
`assets/`, and `report` saves it.
"""

from indep_agent.web.board import Board
from indep_agent.web.commands import Commands
from indep_agent.web.server import serve

__all__ = ["Board", "Commands", "serve"]
