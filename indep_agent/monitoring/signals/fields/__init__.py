"""The main signal of a `fields` monitor: each field's values, among all records and given each other value.

`signal` is the way in. It summarises a window as a `pool`, without the values of `counters`. To compare two
pools, `categories` gives them the same few values for each field, `evidence` says how far each cell and each
tie has moved, and `departure` makes a finding of that for each field. `suspects` decides which fields are
causes and which only follow, and `wording` makes the message. `figures` gives the fields and pairs of the
record.
"""
