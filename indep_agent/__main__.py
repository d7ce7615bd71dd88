"""`python -m indep_agent`, which is the `indep-agent` command."""

from indep_agent.cli import main

main()
