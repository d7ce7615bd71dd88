"""A shard's side of `spread`: the relays that part 0 of a monitor sends, and the later parts receive."""

from collections.abc import Iterator
from functools import partial

from indep_agent.monitoring.silence import Activity
from indep_agent.monitoring.state import MonitorState
from indep_agent.streaming.fold.head import SpreadLink
from indep_agent.streaming.fold.monitors import Monitors
from indep_agent.streaming.wire.relay import PackedClosing, PackedRows, Relay, Standing, packed


class Relays:
    """Keeps the parts of a shard's spread monitors in step with those on other shards.

    For part 0 of a monitor, `prepare` turns its orders into relays, and `take` gives those out once a
    checkpoint holds them. For a later part, `receive` applies a relay.
    """

    def __init__(self, monitors: Monitors) -> None:
        self._monitors = monitors
        self._leaders = [route for route in monitors.routes.values() if route.followers]
        # For each leader, the rows offered and the standing when it last sent anything.
        self._last_sent: dict[str, tuple[int, Standing]] = {}

    def unsent(self) -> dict[str, MonitorState]:
        """The monitors that have relays to send."""
        states = ((route.id, self._monitors.states.get(route.id)) for route in self._leaders)
        return {monitor: state for monitor, state in states if state and state.dispatch.outbox}

    def prepare(self, max_bytes: int) -> None:
        """Turn the orders of the last block into relays."""
        monitors = self._monitors
        for route in self._leaders:
            if (state := monitors.states.get(route.id)) is not None:
                with monitors.guarding(route.id):
                    if relays := list(self._relays_of(route.id, max_bytes)):
                        state.dispatch.outbox += relays
                        monitors.mark_changed(route.id)

    def take(self) -> list[tuple[int, bytes]]:
        """Remove the unsent relays, each with the shard that it is for. The caller must send them."""
        relays = []
        for monitor, state in self.unsent().items():
            relays += state.dispatch.outbox
            state.dispatch.outbox = []
            self._monitors.mark_changed(monitor)
        return relays

    def receive(self, relay: Relay) -> None:
        """Apply a relay to a later part. Rows that have come before are left out."""
        monitors, monitor = self._monitors, relay.monitor
        if monitor not in monitors.routes:
            return
        link = monitors.head.accounts[monitor].link if monitor in monitors.head.accounts else None
        if link is None or link.life < relay.life:
            if link is not None:
                monitors.drop(monitor)
            link = SpreadLink(relay.life, relay.since)
            monitors.begin(monitor, relay.since, link, relay.standing.backfill)
        if (relay.life, relay.block) < (link.life, link.block):
            return
        if link.block < relay.block:
            link.block, link.rows = relay.block, 0
        link.standing = relay.standing
        monitors.head.accounts[monitor].backfill = relay.standing.backfill
        monitors.set_cautions(monitor, relay.standing.cautions)
        self._take_rows(relay, link)
        if relay.closing is not None:
            link.closed = link.closed if relay.closing.through is None else relay.closing.through
            monitors.apply(monitor, partial(MonitorState.follow, order=relay.closing.unpacked()))
        if (state := monitors.states.get(monitor)) is not None:
            state.watermark = relay.standing.watermark
        if monitors.spec(monitor).watches_silence:
            relayed = relay.standing.activities
            monitors.judge_silence(monitor, {topic: Activity(*each) for topic, each in relayed.items()})
        monitors.mark_changed(monitor)

    def _take_rows(self, relay: Relay, link: SpreadLink) -> None:
        monitors, monitor = self._monitors, relay.monitor
        account = monitors.head.accounts[monitor]
        # Kafka deleted them, or the shard's owner did not know this monitor yet.
        if (missed := relay.sent - account.offered) > 0:
            account.offered += missed
            monitors.apply(
                monitor,
                partial(MonitorState.miss, rows=missed, present=relay.standing.present, cause="not relayed"),
            )
        had = max(link.rows - relay.first_row, 0)
        if relay.rows is not None and had < relay.rows.count:
            link.rows = relay.first_row + relay.rows.count
            monitors.note_input(monitor, relay.rows.count - had, relay.written_at)
            monitors.apply(monitor, partial(MonitorState.follow, order=relay.rows.unpacked()[had:]))

    def _relays_of(self, monitor: str, max_bytes: int) -> Iterator[tuple[int, bytes]]:
        monitors = self._monitors
        state, account = monitors.states[monitor], monitors.head.accounts[monitor]
        link = account.link
        assert link is not None
        standing = Standing(
            state.watermark,
            monitors.times.present(monitor),
            monitors.times.lagging_partition(monitor),
            account.cautions,
            {topic: each for topic, each in monitors.activities.get(monitor, {}).items() if topic},
            account.backfill,
        )
        has_news = self._last_sent.get(monitor) != (account.offered, standing)
        self._last_sent[monitor] = account.offered, standing
        if has_news and (state.losses.lost or state.losses.holes):
            state.dispatch.send_closing(None, state.losses)
        for part, orders in state.dispatch.take().items():
            number, follower = monitors.routes[monitor].followers[part - 1]
            first_row = 0
            pieces: list[PackedRows | PackedClosing | None] = [
                piece for order in orders for piece in packed(order, max_bytes)
            ]
            for piece in pieces or ([None] if has_news else []):
                rows, closing = (piece, None) if isinstance(piece, PackedRows) else (None, piece)
                relay = Relay(
                    monitor=follower,
                    life=link.life,
                    since=link.since,
                    block=monitors.head.position - 1,
                    first_row=first_row,
                    sent=state.dispatch.sent.get(part, 0),
                    written_at=account.input_at or 0,
                    standing=standing,
                    rows=rows,
                    closing=closing,
                )
                yield number, relay.to_bytes()
                if rows is not None:
                    first_row += rows.count
                    state.dispatch.sent[part] = relay.sent + rows.count
