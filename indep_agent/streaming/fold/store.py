"""The local copy of one partition of the changelog: in memory, or in RocksDB so that a restart reads less."""

import fcntl
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path

import xxhash

from indep_agent.errors import InputError
from indep_agent.settings import Settings
from indep_agent.streaming.kafka.topics import TopicLayout

# None deletes the key.
Entry = tuple[bytes, bytes | None]

_OFFSET_KEY = b"\0offset"


class LocalCopy(ABC):
    """The latest value of every key in one partition of the changelog."""

    # It reflects the changelog up to and including this offset, and perhaps this worker's later writes.
    offset = -1

    @abstractmethod
    def get(self, key: bytes) -> bytes | None:
        """A key's value, or None."""

    @abstractmethod
    def stored_keys(self) -> list[bytes]:
        """Every key that has a value."""

    @abstractmethod
    def write(self, entries: Iterable[Entry], offset: int) -> None:
        """Apply entries that bring the copy up to `offset`."""

    @abstractmethod
    def close(self) -> None:
        """Free what it holds."""

    def apply_own_writes(self, entries: Sequence[Entry], offsets: Sequence[int]) -> None:
        """Take in this worker's own writes. If another's came between, recovery reads on from there."""
        unbroken = list(offsets) == list(range(self.offset + 1, self.offset + 1 + len(offsets)))
        self.write(entries, self.offset + len(offsets) if unbroken else self.offset)


class MemoryCopy(LocalCopy):
    """A copy in a dict."""

    def __init__(self) -> None:
        self._values: dict[bytes, bytes] = {}

    def get(self, key: bytes) -> bytes | None:
        return self._values.get(key)

    def stored_keys(self) -> list[bytes]:
        return list(self._values)

    def write(self, entries: Iterable[Entry], offset: int) -> None:
        for key, value in entries:
            if value is None:
                self._values.pop(key, None)
            else:
                self._values[key] = value
        self.offset = offset

    def close(self) -> None:
        self._values = {}


class RocksCopy(LocalCopy):
    """A copy on disk, which outlives the worker."""

    def __init__(self, path: Path) -> None:
        import rocksdict

        options = rocksdict.Options(raw_mode=True)
        options.set_write_buffer_size(8 * 2**20)
        options.set_compression_type(rocksdict.DBCompressionType.none())
        options.set_keep_log_file_num(2)
        try:
            self._db = rocksdict.Rdict(str(path), options)
        except Exception:
            # rocksdict has no exception class of its own. Whatever was here is in the changelog too.
            shutil.rmtree(path, ignore_errors=True)
            self._db = rocksdict.Rdict(str(path), options)
        self._new_batch = lambda: rocksdict.WriteBatch(raw_mode=True)
        self.offset = int(self.get(_OFFSET_KEY) or -1)

    def get(self, key: bytes) -> bytes | None:
        return self._db.get(key)

    def stored_keys(self) -> list[bytes]:
        return [key for key in self._db.keys() if isinstance(key, bytes) and key != _OFFSET_KEY]  # noqa: SIM118

    def write(self, entries: Iterable[Entry], offset: int) -> None:
        batch = self._new_batch()
        for key, value in entries:
            if value is None:
                batch.delete(key)
            else:
                batch.put(key, value)
        batch.put(_OFFSET_KEY, str(offset).encode())
        self._db.write(batch)
        self.offset = offset

    def close(self) -> None:
        self._db.close()


class LocalCopies:
    """This worker's copies, by shard."""

    def __init__(self, settings: Settings, layout: TopicLayout) -> None:
        self._open: dict[int, LocalCopy] = {}
        self._directory = self._claim_directory(settings, layout) if settings.store == "rocksdb" else None

    def of(self, shard: int) -> LocalCopy:
        """A shard's copy, opened on first use."""
        if shard not in self._open:
            self._open[shard] = RocksCopy(self._directory / str(shard)) if self._directory else MemoryCopy()
        return self._open[shard]

    def close_all_but(self, shards: Iterable[int]) -> None:
        """Close the copies of every other shard."""
        for shard in self._open.keys() - shards:
            self._open.pop(shard).close()

    def _claim_directory(self, settings: Settings, layout: TopicLayout) -> Path:
        """The first numbered directory that no other worker on this machine holds."""
        try:
            import rocksdict  # noqa: F401
        except ImportError:
            raise InputError("store: rocksdb needs a package. Install 'indep-agent[rocksdb]'.") from None
        try:
            for number in count():
                home = settings.state_dir / layout.topology / f"worker-{number}"
                home.mkdir(parents=True, exist_ok=True)
                self._lock = (home / "lock").open("w")
                try:
                    fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    self._lock.close()
            # After a reset the changelog is another topic, and a copy of the old one must not be trusted.
            directory = home / f"changelog-{xxhash.xxh3_64_hexdigest(layout.changelog_id.encode())}"
            for stale in home.glob("changelog-*"):
                if stale != directory or not layout.changelog_id:
                    shutil.rmtree(stale)
            directory.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot use state_dir ({settings.state_dir}): {error.strerror}.") from None
        return directory
