"""Decoded records, and what is inside them, in the same form whatever their format.

| Module | Job |
|---|---|
| `values` | `RowValues`: one value for each of some rows. Every decoder gives these. |
| `paths` | Follows a dotted name through them, and finds every field. Nothing else follows a path. |
| `finder` | Uses `paths` to give names their values in a monitor's rows, which may be a list's elements. |
| `shapes` | Says what a value holds in packed form, such as JSON in a string. A new shape goes here. |
| `decoding` | The boundary with the formats: `RawBatch` in, `Documents` out. |
| `json_text`, `sequences` | The limits on any JSON; cutting a text that holds several records. |
| `extended_json` | MongoDB's way to write types in JSON. |
"""
