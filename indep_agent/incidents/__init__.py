"""Gathers alerts into incidents, names the column to suspect, and tells people. Knows nothing of Kafka.

Read `record` (what is published), `waiting` (holds an alert until the other monitors have judged its
window), `incident` (one that has not ended), `joining` (which incident an alert belongs to), `gathering`
(opens, grows and ends incidents), `readings` (the estimates that it keeps), `suspects` (which column) and
`wording`.

Then notification: `notify_entry` and `targets` (who wants what), `services` (chat, pagers and mail),
`attempts` (what a failure means), `courier` (retries) and `summary`.
"""
