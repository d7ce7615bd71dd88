"""The sketch of a `fields` monitor: every field of a record, and every pair of them, in bounded memory.

What it holds depends only on which records it has seen, and not on their order or on how they were batched.
So workers, replays and `scan` agree without sharing any learned state.

Read `keys` (a value as one number, and how values are pooled), `coded_rows` (records in that form) and
`pair_table` (the counts). `labels` keeps the text of the commonest values, and `repeats` a sample of the
`unique` field. `sketch` puts these together for one pane, `batch` gives each
pane its records, and `stored` is the stored form.
"""
