"""The stored layout under every interruption, and every order in which a zombie's writes can land."""

import random

import pytest

from indep_agent.errors import StoredFormatError
from indep_agent.settings import Settings
from indep_agent.streaming.fold import changelog
from indep_agent.streaming.fold.changelog import MAX_LAYERS, Changelog
from indep_agent.streaming.fold.head import ShardHead
from indep_agent.streaming.fold.store import LocalCopies, MemoryCopy, RocksCopy
from indep_agent.streaming.kafka.topics import TopicLayout
from tests.support.kafka_blocks import entries_of


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(changelog, "MAX_MESSAGE_BYTES", 100)


def replayed(log):
    copy = MemoryCopy()
    copy.write(log, len(log) - 1)
    return copy


def stored_in(log):
    found = Changelog(replayed(log), generation=99)
    return found.head and found.head.next_block, found.read().get("monitor", {})


class Owner:
    """Takes a shard over from a log, and makes checkpoints of random changes."""

    def __init__(self, log, generation):
        self.changelog = Changelog(replayed(log), generation)
        self.parts = self.changelog.read().get("monitor", {})
        self.chance = random.Random(generation)
        self.block = 1000 * generation

    def checkpoint(self):
        changes = {
            name: self.chance.randbytes(self.chance.choice([5, 250]))
            for name in self.chance.sample("abcdef", 2)
        }
        changes[self.chance.choice("abcdef")] = None
        self.parts = {name: value for name, value in (self.parts | changes).items() if value is not None}
        self.block += 1
        self.last = self.changelog.checkpoint(ShardHead(1, next_block=self.block), {"monitor": changes}, ())
        self.changelog.copy.write(entries_of(self.last), 0)
        return entries_of(self.last)

    @property
    def state(self):
        return self.block, self.parts


def test_a_checkpoint_cut_short_anywhere_gives_the_old_state_or_the_new():
    log, old = [], (None, {})
    for generation in range(1, 4):
        owner = Owner(log, generation)
        for _ in range(6):
            entries = owner.checkpoint()
            for written in range(len(entries) + 1):
                is_committed = written > len(owner.last.pieces)
                assert stored_in(log + entries[:written]) == (owner.state if is_committed else old)
            log += entries
            old = owner.state


@pytest.mark.parametrize("successor_writes", [1, 4])
@pytest.mark.parametrize("seed", range(10))
def test_a_zombies_writes_and_tombstones_never_hurt_its_successor(seed, successor_writes):
    zombie = Owner([], generation=1)
    log = [entry for _ in range(3) for entry in zombie.checkpoint()]
    successor = Owner(log, generation=2)
    stale = [entry for _ in range(8) for entry in zombie.checkpoint()]
    fresh = [entry for _ in range(successor_writes) for entry in successor.checkpoint()]
    assert any(value is None for _, value in stale)
    chance = random.Random(seed)
    while stale or fresh:
        log.append((fresh if fresh and (not stale or chance.random() < 0.5) else stale).pop(0))
        assert stored_in(log)[0] is not None
    assert stored_in(log) == successor.state

    third = Owner(log, generation=3)
    log += third.checkpoint()
    assert {key.partition(b"/")[0] for key in replayed(log).stored_keys()} == {b"3.3"}


def test_an_owner_is_safe_from_a_zombie_only_from_its_first_checkpoint():
    owner = Owner(Owner([], generation=1).checkpoint(), generation=2)
    assert not owner.changelog.is_own
    owner.checkpoint()
    assert owner.changelog.is_own


def test_of_two_owners_that_read_the_same_the_later_generation_wins():
    log = Owner([], generation=1).checkpoint()
    earlier, later = Owner(log, generation=2), Owner(log, generation=3)
    assert stored_in(log + later.checkpoint() + earlier.checkpoint()) == later.state


def test_a_group_whose_generations_start_again_still_takes_over():
    log = Owner([], generation=50).checkpoint()
    owner = Owner(log, generation=1)
    assert stored_in(log + owner.checkpoint()) == owner.state


def test_small_changes_write_little_and_the_live_keys_stay_bounded():
    owner = Changelog(MemoryCopy(), generation=1)
    large = random.Random(0).randbytes(20_000)
    owner.copy.write(entries_of(owner.checkpoint(ShardHead(1), {"monitor": {"cold": large}}, ())), 0)
    written = 0
    for number in range(300):
        checkpoint = owner.checkpoint(ShardHead(1), {"monitor": {"hot": b"%d" % number}}, ())
        owner.copy.write(entries_of(checkpoint), 0)
        written += len(checkpoint.pieces)
        assert len(owner.copy.stored_keys()) <= 205 + MAX_LAYERS
    assert written == 300, "the cold part was written again"
    assert owner.read() == {"monitor": {"cold": large, "hot": b"299"}}


def test_a_missing_piece_and_a_strange_key_are_refused():
    log = Owner([], generation=1).checkpoint()
    with pytest.raises(StoredFormatError, match="is missing"):
        stored_in(log[1:])
    with pytest.raises(StoredFormatError, match="newer release"):
        stored_in([*log, (b"v2/anything", b"")])


@pytest.mark.parametrize("store", ["memory", "rocksdb"])
def test_a_copy_moves_its_offset_only_while_its_own_writes_are_unbroken(tmp_path, store):
    copy = RocksCopy(tmp_path / "db") if store == "rocksdb" else MemoryCopy()
    copy.apply_own_writes([(b"a", b"1"), (b"b", b"2")], [0, 1])
    copy.apply_own_writes([(b"a", None), (b"c", b"3")], [2, 4])
    if store == "rocksdb":
        copy.close()
        copy = RocksCopy(tmp_path / "db")
    assert (copy.offset, sorted(copy.stored_keys()), copy.get(b"c")) == (1, [b"b", b"c"], b"3")


def test_workers_on_one_machine_get_directories_of_their_own(tmp_path):
    settings, layout = Settings(store="rocksdb", state_dir=tmp_path), TopicLayout("shop", 1, "id", 1, 1)
    first, second = LocalCopies(settings, layout), LocalCopies(settings, layout)
    first.of(0).write([(b"key", b"value")], 7)
    assert second.of(0).offset == -1


def test_a_damaged_database_is_given_up_for_the_changelog(tmp_path):
    RocksCopy(tmp_path / "db").close()
    (tmp_path / "db" / "CURRENT").write_text("nonsense")
    assert RocksCopy(tmp_path / "db").offset == -1
