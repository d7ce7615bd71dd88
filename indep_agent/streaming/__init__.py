"""The worker, and everything else that knows Kafka.

Read `worker` (its threads), then its two halves: `ingest` turns source records into blocks, and `fold` counts
them and commits. `incidents` gathers the alerts that they publish. `wire` holds the bytes between the halves,
`kafka` the clients, `history` a reader of retained records, and `tools` the helpers of the other commands.
docs/architecture.md follows a record through them.
"""
