"""Gathers alerts into incidents, names the column to suspect, and tells people."""
