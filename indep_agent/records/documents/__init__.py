"""Decoded records, and what is inside them, in the same form whatever their format.

| Module | Job |
|---|---|
| `values` | `RowValues`: one value for each of some rows. Every decoder gives these. |
| `paths` | Follows a dotted name through them, and finds every field. Nothing else follows a path. |
| `shapes` | Says what a value holds in packed form, such as JSON in a string. A new shape goes here. |
| `decoding` | The boundary with the formats: `RawBatch` in, `Documents` out. |
| `json_text`, `extended_json` | The limits on any JSON; MongoDB's way to write types in it. |
"""
