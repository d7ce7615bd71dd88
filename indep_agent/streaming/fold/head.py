"""What a shard remembers beside its monitors' states: its place in the input, and each monitor's account."""

from dataclasses import dataclass, field

from indep_agent.records.cautions import Cautions
from indep_agent.streaming.fold.progress import Progress
from indep_agent.streaming.wire.blocks import TopicView
from indep_agent.streaming.wire.relay import BackfillStatus, Standing


@dataclass(slots=True)
class SpreadLink:
    """What one part of a spread monitor remembers of the relays between the parts."""

    # The number of the block with which part 0 began, and that block's time unless it was the very first.
    life: int
    since: int | None
    # In the later parts: the last block heard of, how many of its rows have come, the pane before which
    # windows were last ordered closed, and what part 0 last said of the input.
    block: int = -1
    rows: int = 0
    closed: int | None = None
    standing: Standing | None = None


@dataclass(slots=True)
class MonitorAccount:
    """What has been offered to one monitor. It is kept up even while the monitor is set aside."""

    # The rows that passed its filters, or were rejected.
    offered: int = 0
    # For how many milliseconds records have been coming since it last closed a window.
    waited: int = 0
    # When the last block with records for it was written.
    input_at: int | None = None
    # What its records have shown to be wrong with its estimates.
    cautions: Cautions = field(default_factory=dict)
    # False if it was begun by a release that took the codes of logical types for labels.
    knows_types: bool = False
    # Only the parts of a spread monitor have one.
    link: SpreadLink | None = None
    # Only a monitor that began late, on topics with a history, has one.
    backfill: BackfillStatus | None = None

    @property
    def is_backfilling(self) -> bool:
        """Whether the monitor has yet to get some of its topics' history."""
        return self.backfill is not None and not self.backfill.is_done

    def note_input(self, now: int, longest_wait: int) -> None:
        """Note that records came at `now`. Of the silence before them, `longest_wait` counts at most."""
        before = now if self.input_at is None else self.input_at
        self.waited += min(max(now - before, 0), longest_wait)
        self.input_at = max(now, before)


@dataclass(slots=True)
class Backfill:
    """The history that some monitors lack, because they began late, and how much of it has come."""

    # Each topic's ends are the offsets at which the monitors began.
    views: dict[str, TopicView]
    progress: Progress = field(default_factory=Progress)
    # The event time up to which the monitors' windows may close, and that of the leading partition.
    watermark: int | None = None
    present: int | None = None
    # Whether the watermark was kept back, so that one block would not close too many windows.
    is_closing: bool = False


@dataclass(slots=True)
class ShardHead:
    """The small part of a shard's state, which every checkpoint stores whole in its manifest."""

    shard_count: int
    # Names the topology's time settings, under which the event times here were read.
    clock: str = ""
    # The first offset of the updates partition that is not yet folded.
    next_block: int = 0
    progress: Progress = field(default_factory=Progress)
    # By the monitors' topics, joined with commas.
    watermarks: dict[str, int] = field(default_factory=dict)
    # For each monitor that has state, the rows that its filters left out.
    filtered: dict[str, int] = field(default_factory=dict)
    accounts: dict[str, MonitorAccount] = field(default_factory=dict)
    # Keyed as the watermarks are: the event time of the leading partition.
    presents: dict[str, int] = field(default_factory=dict)
    # By how much `next_block` has been put back, because Kafka lost the end of the partition.
    rewound: int = 0
    # Those that are not done, by their id.
    backfills: dict[str, Backfill] = field(default_factory=dict)

    @property
    def position(self) -> int:
        """The number of the next block. Unlike its offset, it never falls."""
        return self.next_block + self.rewound
