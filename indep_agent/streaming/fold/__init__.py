"""The second half of a worker: it folds blocks of rows into the monitors, checkpoints them and publishes.

To fold a block is to count its rows into the state of the monitors. From the bottom up:

head, progress    what a shard remembers of its input: offsets, event times and each monitor's account
watermark         the event time up to which windows may close
monitors          the states of one shard's monitors, where one's failure does not stop the others
activity          what a block proves about the silence of the source topics
backfill          the history that added or edited monitors still lack
intake, spread    what a block, and a relay between the parts of a spread monitor, do to those
shard             one partition of the updates topic: all of the above, loaded and checkpointed together
reporting         running estimates and statuses
changelog         how checkpoints lie in Kafka, with `manifest`, and `store` for the local copy
commit            the commit protocol
owner             all the shards of this worker, within the limit that `memory` keeps
faust_app         drives the owner from Faust, with the patches in `faust_internals`

`stored_offsets` reads the source offsets back out of the changelog, for ingest.
"""
