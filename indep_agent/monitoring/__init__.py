"""Turns a monitor's rows into windows, estimates and alerts. Knows nothing of Kafka, files or HTTP.

Read `record` (what is published), then `state` (all that one monitor remembers). It bins rows in `quantiles`,
splits them in `partitioning`, and counts them into the `panes` of each `segment`. `drift` judges each window
and decides the alerts, and `losses` adds what the window lacks. `parts` and `codec` store the state,
`removal` winds up a monitor that is dropped, and `spill` lets `scan` keep panes on disk.
"""
