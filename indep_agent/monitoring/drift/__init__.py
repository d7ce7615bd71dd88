"""Decides when a window differs from what is normal, and which alerts follow.

Every alert that compares windows takes the same four steps, in `judge`:

1. Measure. A `signal` summarises the window, and says how one summary departs from another. The signals
   themselves are in `monitoring.signals`; nothing here knows what they measure.
2. Reference. A `reference` chooses the summary to compare with. It is a `baseline` that is learned from calm
   windows, with a `rhythm` for what comes back by the clock, or what the topology names: `kept_windows`, or a
   `file_reference`.
3. Limit. The reference's `model` says how far each statistic may go. `per_cell` holds its noise by cell.
4. Rule. An `assessment` holds the departure against the limits, and `alerting` turns its verdicts into
   events.

`tuning` has the constants, and `stored` the stored form. docs/method/alerts.md explains the method.
"""
