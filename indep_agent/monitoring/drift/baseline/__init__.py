"""The baseline that a monitor learns from its own calm windows: `reference: auto`.

Read `yardstick` first: it decides what is learned, and when. A `learner` holds a `pool` of recent windows and
how much they vary, some of that `per_cell`. `departure` holds one window against a pool, using the `fit`,
the `statistics` and `missing`, and `verdicts` holds that against the limits. `rhythm` keeps other pools for
the hours and days that differ. docs/method/alerts.md gives the method.
"""
