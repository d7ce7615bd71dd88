"""Gathers alerts into incidents, names the column to suspect, and tells people. Knows nothing of Kafka.

Read `record` (what is published), `waiting` (holds an alert until the other monitors have judged its
window), `gathering` (opens, grows and ends incidents), `suspects` (which column) and `wording`. Then
`targets` (one message to one service) and `courier` (retries).
"""
