"""Reads what a topic holds already, leaving nothing behind.

Read `reader` (messages), then `batches` (decodes them for `scan`).
"""
