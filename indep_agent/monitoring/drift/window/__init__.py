"""One window, in the form that is shown, compared and kept.

Read `profile` (its table, commonest values first), `snapshot` (the table with its figures), `cells` (top
cells and heatmap) and `column_shape` (warnings about columns with too many values).
"""
