"""Whether this worker is the one that gathers incidents."""

import threading
import time

from indep_agent.status import WorkerStatus


class Ownership:
    """Tells whether the worker owns shard 0. It must be asked several times in every `session` seconds.

    After a rebalance, or a freeze long enough for one, the status is stale until the worker has proved its
    ownership to Kafka and listed its shards anew. Any thread may ask.
    """

    def __init__(self, status: WorkerStatus, session: float) -> None:
        self._status, self._session = status, session
        # Without it, a delayed thread could overwrite `_stale` with an older list, and the newer be trusted.
        self._lock = threading.Lock()
        self._asked_at = time.monotonic()
        # The list of shards that the status had when it was last in doubt.
        self._stale: object = None

    def holds(self) -> bool:
        """Whether it may store, publish and notify just now."""
        with self._lock:
            now, shards = time.monotonic(), self._status.shards
            if not self._status.ready or now - self._asked_at > self._session:
                self._stale = shards
            self._asked_at = now
            return shards is not self._stale and 0 in shards
