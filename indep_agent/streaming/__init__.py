"""The worker, and everything else that knows Kafka.

Read `worker` (its threads), then its two halves: `ingest` turns source records into blocks, and `fold` counts
them and commits. `wire` holds the bytes between the two, `kafka` the clients, and `tools` the helpers of the
other commands. docs/architecture.md follows a record through them.
"""
