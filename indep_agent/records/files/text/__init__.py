"""Files whose values are text, so that their layout has to be detected.

Read `decoding` (bytes into lines), `json_table`, then `grid` (a header and rows of cells), on which
`csv_table` and `xlsx_table` build. `decimals` reads a locale's numbers.
"""
