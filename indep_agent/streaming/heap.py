"""The process's memory: how much it has, how much it may have, and giving back what is free."""

import ctypes
import gc
import os
import sys
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

# Only glibc has these, and only glibc needs them.
_libc = ctypes.CDLL(None) if sys.platform == "linux" else None
_malloc_trim, _mallopt = getattr(_libc, "malloc_trim", None), getattr(_libc, "mallopt", None)
_M_ARENA_MAX = -8
_YOUNG_COLLECTIONS_PER_FULL = 50
_PAGE_BYTES = os.sysconf("SC_PAGE_SIZE")
# A container's limit, under version 2 and version 1 of control groups.
_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def resident_bytes() -> int:
    """The memory that the process has now, or 0 on a system other than Linux."""
    try:
        with open("/proc/self/statm", "rb", buffering=0) as file:
            return int(file.read().split()[1]) * _PAGE_BYTES
    except OSError:
        return 0


def available_bytes() -> int:
    """The container's memory limit, or else all of the machine's memory."""
    limits = [os.sysconf("SC_PHYS_PAGES") * _PAGE_BYTES]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def use_one_heap() -> None:
    """Have all threads started from now on share one heap, unless MALLOC_ARENA_MAX says otherwise.

    With a heap for each thread, none can use another's free memory, and each creeps up to its own peak.
    """
    if _mallopt is not None and "MALLOC_ARENA_MAX" not in os.environ:
        _mallopt(_M_ARENA_MAX, 1)


def release_free_memory() -> None:
    """Give freed memory back to the system.

    The heap does not shrink by itself, as small, long-lived objects lie between a batch's large arrays.
    """
    # The worker's threshold is so high that garbage in a cycle would otherwise never be collected.
    gc.collect(2 if gc.get_count()[2] >= _YOUNG_COLLECTIONS_PER_FULL else 1)
    pa.default_memory_pool().release_unused()
    if _malloc_trim is not None:
        _malloc_trim(0)
