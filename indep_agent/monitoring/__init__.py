"""Turns a monitor's rows into windows, estimates and alerts. Knows nothing of Kafka, files or HTTP.

Read `record` (what is published), then `state` (all that one monitor remembers). It bins rows in `quantiles`,
splits them in `partitioning`, and counts them into the `panes` of its `segments`. `drift` judges each window
and decides the alerts, and `stamping` adds the `losses`. `completeness` tells how much of a window can be
judged. `parts`, `head` and `codec` store the state, `removal` winds up a monitor that is dropped,
`read_ahead` serves many states at once, and `spill` is `scan`'s store on disk.
`silence` raises the one alert that no window gives rise to.
"""
