"""The second half of a worker: folds blocks into the monitors, checkpoints them and publishes.

Read `shard` (takes in a block, and drops the records that it has had before), `progress` (the offsets and
times behind that, and the watermark) and `commit` (where a checkpoint commits). `changelog` lays state out in
Kafka, and `store` is its local copy. `faust_app` drives them all, with the patches in `faust_internals`.
"""
