"""Reads what a topic holds already, leaving nothing behind."""
