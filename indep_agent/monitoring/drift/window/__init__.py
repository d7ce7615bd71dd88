"""One window, in the form that is shown, compared and kept.

Read `profile` (its table, commonest values first), `snapshot` (the table with its figures) and `pairing` (two
tables side by side). `cells`, `agreement`, `marginals` and `bursts` give fields of its record, and
`column_shape` warns of columns with too many values.
"""
