"""The first half of a worker: reads source records and sends each shard a block of them. It stores nothing.

Read `loop` first. It polls `source`, has `indep_agent.records` decode the batch, writes what is unusable
through `rejects`, and cuts the rest into blocks in `routing`. `idleness` tells which partitions are quiet,
`backpressure` holds back those that run ahead, and `missing_fields` reports names that no record has.
"""
