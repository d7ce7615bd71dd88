"""Works out what is tied in a file or a topic, and what to watch there. Nothing here prints.

Start at `discover` in `run`, and at `propose` in `proposal`. The other modules, in the order of their work:

1. `sources` reads every field of a table into a `sample`, with a row for each event if the records are
   `batches`.
2. `survey` finds the `event_time`, the `column_kinds` and the `restatements`, with `clues` from the names
   and `measures` of the values. `patterns` does so for each topic that a pattern matches.
3. `ranking` lists the ties.
4. `selection` chooses what monitors watch, a `trial` runs them over the sample, and `topology_text` writes
   them down.
"""

from indep_agent.discovery.proposal import Proposal, propose
from indep_agent.discovery.ranking import Finding
from indep_agent.discovery.run import Discovery, discover
from indep_agent.discovery.survey import Choices

__all__ = ["Choices", "Discovery", "Finding", "Proposal", "discover", "propose"]
