"""The figures of a monitor with `given` or `unit`. docs/method/given-and-unit.md explains the method.

Each of the two keys adds one column to the table that the sketch counts: the stratum, and the group that
the record's unit is hashed to. So storing, merging and deleting need nothing new, and only reading differs.
Start at `adjust` in `reading`. `cells` arranges the table by stratum, `conditional` gives the p-value within
strata, and `units` measures how much the groups differ.
"""
