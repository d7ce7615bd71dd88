"""The first half of a worker: reads source records and sends each shard a block of them. It stores nothing.

Read `loop` first. It polls `source`, has `indep_agent.records` decode the batch, writes what is unusable
through `rejects`, and cuts the rest into blocks in `routing`. `event_time` judges how far each partition
has come, `idleness` tells which are quiet, and `backpressure` holds back those that run ahead.
`missing_fields` reports names that no record has.
"""
