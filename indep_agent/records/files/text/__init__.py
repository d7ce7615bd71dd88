"""Files whose values are text, so that their layout has to be detected.

Read `decoding` (bytes into lines), then `json_table`. `csv_table` and `xlsx_table` build on `grid` (rows of
cells below a header), which uses `headers` to tell names from data and `decimals` to read a locale's numbers.
`splitter` cuts delimited text into rows.
"""
