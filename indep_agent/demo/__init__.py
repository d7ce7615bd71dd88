"""`indep-agent demo`: a stream to watch, and a terminal view of what a worker makes of it.

Read `run` (start to stop), then the two streams, `payments` and `replay`, then `worker_process` and `view`.
"""
