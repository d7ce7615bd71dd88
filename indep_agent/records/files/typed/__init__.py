"""Files that carry a schema.

Read `arrow_table`, which takes record batches from each format in `arrow_formats`: Parquet, ORC and Arrow.
`avro_table` reads Avro container files.
"""
