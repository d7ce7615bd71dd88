"""A shard's side of `spread`: the relays that it sends for part 0 of a monitor, and those that it obeys."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from indep_agent.monitoring.segments.spreading import Closing
from indep_agent.monitoring.state import MonitorState
from indep_agent.streaming.fold.head import Link
from indep_agent.streaming.wire.relay import PackedClosing, PackedRows, Relay, Standing, packed

if TYPE_CHECKING:
    from indep_agent.streaming.fold.shard import Shard


class Spread:
    """Keeps the parts of a shard's spread monitors in step with those on other shards."""

    def __init__(self, shard: "Shard") -> None:
        self._shard = shard
        self._leaders = [route for route in shard.routes.values() if route.followers]
        # For each, the rows offered and the standing when it last sent anything.
        self._told: dict[str, tuple[int, Standing]] = {}

    @property
    def waiting(self) -> dict[str, MonitorState]:
        """The monitors that have relays to send, which they may once a checkpoint holds them."""
        states = ((route.id, self._shard.states.get(route.id)) for route in self._leaders)
        return {monitor: state for monitor, state in states if state and state.dispatch.outbox}

    def collect(self, max_bytes: int) -> None:
        """Turn the orders of the last block into relays."""
        shard = self._shard
        for route in self._leaders:
            if (state := shard.states.get(route.id)) is not None:
                with shard.guarding(route.id):
                    if relays := list(self._relays_of(route.id, max_bytes)):
                        state.dispatch.outbox += relays
                        shard.mark_changed(route.id)

    def take(self) -> list[tuple[int, bytes]]:
        """The waiting relays, each with its shard. The next checkpoint takes them for sent."""
        relays = []
        for monitor, state in self.waiting.items():
            relays += state.dispatch.outbox
            state.dispatch.outbox = []
            self._shard.mark_changed(monitor)
        return relays

    def catch_up(self, monitor: str) -> None:
        """Have a later part that was set aside close the windows that it missed the order for."""
        link = self._shard.head.accounts[monitor].link
        if link is not None and link.closed is not None:
            self._shard.apply(monitor, lambda state: state.follow(Closing(link.closed, state.losses)))

    def obey(self, relay: Relay) -> None:
        """Apply a relay, less what of it has come before."""
        shard, monitor = self._shard, relay.monitor
        if monitor not in shard.routes:
            return
        link = shard.head.accounts[monitor].link if monitor in shard.head.accounts else None
        if link is None or link.life < relay.life:
            if link is not None:
                shard.drop(monitor)
            shard.begin(monitor, relay.since, link := Link(relay.life, relay.since))
        if (relay.life, relay.block) < (link.life, link.block):
            return
        if link.block < relay.block:
            link.block, link.rows = relay.block, 0
        link.standing = relay.standing
        shard.set_cautions(monitor, relay.standing.cautions)
        self._take_rows(relay, link)
        if relay.closing is not None:
            link.closed = link.closed if relay.closing.through is None else relay.closing.through
            shard.apply(monitor, partial(MonitorState.follow, order=relay.closing.unpacked()))
        if (state := shard.states.get(monitor)) is not None:
            state.watermark = relay.standing.watermark
        shard.mark_changed(monitor)

    def _take_rows(self, relay: Relay, link: Link) -> None:
        shard, monitor = self._shard, relay.monitor
        account = shard.head.accounts[monitor]
        # Kafka deleted them, or the shard's owner did not know this monitor yet.
        if (missed := relay.sent - account.offered) > 0:
            account.offered += missed
            shard.apply(
                monitor,
                partial(MonitorState.miss, rows=missed, present=relay.standing.present, cause="not relayed"),
            )
        had = max(link.rows - relay.first_row, 0)
        if relay.rows is not None and had < relay.rows.count:
            link.rows = relay.first_row + relay.rows.count
            shard.note_input(monitor, relay.rows.count - had, relay.written_at)
            shard.apply(monitor, partial(MonitorState.follow, order=relay.rows.unpacked()[had:]))

    def _relays_of(self, monitor: str, max_bytes: int) -> Iterator[tuple[int, bytes]]:
        shard = self._shard
        state, account = shard.states[monitor], shard.head.accounts[monitor]
        link = account.link
        assert link is not None
        standing = Standing(state.watermark, shard.present(monitor), shard.holdup(monitor), account.cautions)
        has_news = self._told.get(monitor) != (account.offered, standing)
        self._told[monitor] = account.offered, standing
        if has_news and (state.losses.lost or state.losses.holes):
            state.dispatch.send_closing(None, state.losses)
        for part, orders in state.dispatch.take().items():
            number, follower = shard.routes[monitor].followers[part - 1]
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
                    block=shard.head.position - 1,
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
