"""Whether this worker is the one that gathers incidents."""

import time

from indep_agent.status import WorkerStatus


class Ownership:
    """Tells whether the worker owns shard 0. Ask it several times in every `session` seconds.

    After a rebalance, or a freeze long enough for one, the status is stale until the worker has proved its
    ownership to Kafka and listed its shards anew.
    """

    def __init__(self, status: WorkerStatus, session: float) -> None:
        self._status, self._session = status, session
        self._asked_at = time.monotonic()
        self._stale: object = None

    def holds(self) -> bool:
        """Whether it may store, publish and notify just now."""
        now, shards = time.monotonic(), self._status.shards
        if not self._status.ready or now - self._asked_at > self._session:
            self._stale = shards
        self._asked_at = now
        return shards is not self._stale and 0 in shards
