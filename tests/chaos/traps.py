"""Runs inside a worker, to kill or freeze it at an exact step of the commit protocol.

The harness sets a trap by writing the step and a signal to a file. The first worker to reach that step takes
the file, lets Kafka have what it has sent so far, and signals itself.
"""

import asyncio
import faulthandler
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

STEPS = (
    "between the shards' blocks",
    "before the source offsets are committed",
    "before the pieces",
    "between the pieces of a large value",
    "before the manifest",
    "before the tombstones",
    "between the tombstones",
    "before a closed window is published",
    "between a closed window and the next record",
    "after publishing, before that is noted",
    "before the updates offsets are committed",
)

# So small that ordinary states and batches take several messages.
PIECE_BYTES = 1500
BLOCK_BYTES = 8000


def set_trap(directory, step, number):
    (directory / "trap.new").write_text(f"{int(number)} {step}")
    (directory / "trap.new").rename(directory / "trap")


def sprung_by(directory):
    """The process id of the worker that was caught, once one has been."""
    for file in directory.glob("trap-*"):
        file.unlink()
        return int(file.name.removeprefix("trap-"))
    return None


def install(directory):
    from indep_agent.monitoring.state import MonitorState
    from indep_agent.streaming.fold import changelog, faust_internals
    from indep_agent.streaming.ingest import loop
    from indep_agent.streaming.ingest.source import SourceConsumer
    from indep_agent.streaming.kafka.sender import Sender

    changelog.MAX_MESSAGE_BYTES, loop.MAX_MESSAGE_BYTES = PIECE_BYTES, BLOCK_BYTES
    trap = Path(directory) / "trap"
    signal.signal(signal.SIGUSR1, _print_stacks)

    def reach(step, settle=lambda: None):
        with suppress(FileNotFoundError):
            number, _, wanted = trap.read_text().partition(" ")
            if wanted == step:
                settle()
                trap.rename(trap.with_name(f"trap-{os.getpid()}"))
                os.kill(os.getpid(), int(number))

    def before(owner, name, step):
        original = getattr(owner, name)

        def wrapper(*arguments, **keywords):
            reach(step)
            return original(*arguments, **keywords)

        setattr(owner, name, wrapper)

    send = Sender.send

    def send_with_traps(sender, topic, partition, key, value):
        previous = getattr(sender, "previous", "")
        sender.previous = kind = _kind(topic, partition, key, value)
        for step in _steps(previous, kind):
            reach(step, lambda: sender._producer.flush(10))
        send(sender, topic, partition, key, value)

    Sender.send = send_with_traps
    before(SourceConsumer, "commit", "before the source offsets are committed")
    before(MonitorState, "clear_outbox", "after publishing, before that is noted")
    before(faust_internals, "commit", "before the updates offsets are committed")


def _print_stacks(*_):
    """For a failed episode: where every thread and every task of the main loop is waiting."""
    faulthandler.dump_traceback()
    for task in asyncio.all_tasks():
        places, step = [], task.get_coro()
        while frame := getattr(step, "cr_frame", None):
            places.append(f"{frame.f_code.co_qualname}:{frame.f_lineno}")
            step = step.cr_await
        print(" > ".join(places), file=sys.stderr, flush=True)


def _kind(topic, partition, key, value):
    if topic.endswith("-indep-updates"):
        return "later block" if partition else "first block"
    if not topic.endswith("-indep-changelog"):
        return "closed window" if b'"final":true' in value else "other record"
    if value is None:
        return "tombstone"
    if key.endswith(b"manifest"):
        return "manifest"
    return "first piece" if key.endswith(b"/0") else "later piece"


def _steps(previous, kind):
    conditions = {
        "between the shards' blocks": kind == "later block",
        "before the pieces": kind == "first piece",
        "between the pieces of a large value": kind == "later piece",
        "before the manifest": kind == "manifest" and previous.endswith("piece"),
        "before the tombstones": kind == "tombstone" != previous,
        "between the tombstones": kind == "tombstone" == previous,
        "before a closed window is published": kind == "closed window",
        "between a closed window and the next record": previous == "closed window",
    }
    return [step for step, holds in conditions.items() if holds]
