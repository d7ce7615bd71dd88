"""The arrays that the layers pass to each other, and the rule for what a value is.

Read `columns` (a dictionary-encoded column), `rows` (what one monitor sees of a batch), `values` (any value
as a label, with `arrow_values`) and `bins` (numbers as labels). `time_grid` says which pane a time falls in,
`lost_rows` holds what a monitor could not use, and `splitmix` makes random bits of the labels' hashes.
`record_fields` holds the rows of a monitor that watches whole records, and `typed_values` the rule for their
types. `runs` lays many short arrays end to end.
"""
