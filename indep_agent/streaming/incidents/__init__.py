"""Runs the incidents of a topology on Kafka, in the worker that owns shard 0.

Read `runner` (the thread, and its commit protocol), `ownership`, `stored` (what the next owner starts from),
`horizon` (where the history ends, so that replaying it pages nobody) and `silences`.
"""
