"""Reads what a topic holds already, leaving nothing behind.

Read `reader` (messages), `table` (decodes them for `scan` and `discover`) and `detection` (their format).
"""
