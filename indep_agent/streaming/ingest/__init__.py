"""The first half of a worker: reads source records and sends each shard a block of them.

Read `loop` first. It polls `source`, the group's consumer of `partitions`, has `decoding` decode the batch,
writes what is unusable through `rejects`, and cuts the rest into blocks in `routing`. `event_time` judges how
far each partition has come, `idleness` tells which are quiet, and `backpressure` holds back those that run
ahead. `missing_fields` reports names that no record has. `change_streams` drops repeated change events.
`backfill` reads the topics again, with the same parts, for monitors that were added or edited.
All that ingest stores is the metadata of its commits.
"""
