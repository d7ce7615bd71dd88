"""What the baseline learns, and what fires before and after."""

import numpy as np
import pytest

from indep_agent import sketches
from indep_agent.data.values import to_column
from tests.support.drift import Player, Population, agreeing, drawn_agreeing, learned_players, sketch_of

SMALL = Population.tied((6, 4), 0.6, 0.5)


def firing(player, windows):
    return "".join("!" if player.close(window).alerts else "." for window in windows)


def test_records_say_when_learning_ends_and_what_could_be_seen():
    random, player = np.random.default_rng(0), Player()
    records = [player.close(SMALL.sketch(random, 5_000)) for _ in range(12)]
    assert [record.learning for record in records] == [True] * 7 + [False] * 5
    assert records[0].detectable is None
    assert min(record.detectable for record in records[1:7]) >= 0.1 > 2 * records[-1].detectable
    assert Player(alerts={"reference": "previous"}).close(agreeing(0.9)).learning is None


@pytest.mark.parametrize("count", [500, 5_000])
def test_a_change_of_twice_detectable_fires_and_one_of_a_quarter_does_not(count):
    random, fired = np.random.default_rng(count), {2: [], 0.25: []}
    for _ in range(10):
        player = Player().learn(lambda: drawn_agreeing(random, 0.7, count))
        size = player.restarted().close(drawn_agreeing(random, 0.7, count)).detectable
        for times, outcomes in fired.items():
            outcomes.append(
                bool(player.restarted().close(drawn_agreeing(random, 0.7 - times * size, count)).alerts)
            )
    assert (sum(fired[2]), sum(fired[0.25])) == (10, 0)


def test_pattern_starts_exactly_when_the_shift_is_over_its_limit():
    random, sides = np.random.default_rng(1), set()
    for player in learned_players(SMALL, random, 40):
        record = player.close(SMALL.sketch(random, 5_000, shuffled=random.uniform(0, 0.25)))
        sides.add((record.shift > record.shift_limit, "pattern" in record.alerts))
    assert sides == {(False, False), (True, True)}


@pytest.mark.parametrize("calm", range(1, 7))
@pytest.mark.parametrize(("sizes", "tie"), [((2, 2), 0.16), ((3, 3), 0.25), ((5, 5), 0.4), ((10, 10), 0.8)])
def test_a_swap_that_moves_15_percent_fires_from_the_second_window_on(calm, sizes, tie):
    random, population = np.random.default_rng(calm), Population.tied(sizes, tie)
    windows = [
        each.sketch(random, 5_000) for each in [population] * calm + [population.swapped()] * 5 + [population]
    ]
    assert firing(Player(), windows) == "." * calm + "!!!!!."


@pytest.mark.parametrize("seed", range(10))
def test_a_restless_table_is_soon_quiet_and_still_shows_a_swap(seed):
    random, player = np.random.default_rng(seed), Player()
    population = Population.tied((12, 12), 0.8)

    def restless(base):
        sketch = sketches.create("sketch", 2)
        weights = random.poisson(20_000 * base.chances * random.lognormal(0, 0.5, len(base.chances)))
        sketch.update(base.columns(base.cells), weights)
        return sketch

    fired = firing(player, (restless(population) for _ in range(30)))
    assert fired.count("!") <= 4
    assert "!" not in fired[10:]
    assert player.close(restless(population.swapped(0, 1).swapped(2, 3).swapped(4, 5))).alerts


def test_an_alert_that_turns_out_to_be_restlessness_is_withdrawn_and_says_so():
    player = Player(alerts={"strength": False})
    assert firing(player, map(agreeing, [0.9, 0.7, 0.55, 0.75, 0.6, 0.85, 0.65])) == ".!!!..."
    assert "withdrawn" in player.events[-1].message


def test_slow_drift_is_followed_and_a_step_of_the_same_size_is_not():
    random, player = np.random.default_rng(0), Player()
    assert "!" not in firing(player, (drawn_agreeing(random, 0.9 - 0.002 * at, 5_000) for at in range(100)))
    assert player.close(drawn_agreeing(random, 0.9, 5_000)).alerts


def test_evidence_adds_up_over_windows_that_are_each_too_small():
    random, first, in_four = np.random.default_rng(0), 0, 0
    for _ in range(4):
        learned = Player()
        for _ in range(30):
            learned.close(drawn_agreeing(random, 0.8, 300))
        for _ in range(8):
            fired = firing(learned.restarted(), (drawn_agreeing(random, 0.725, 300) for _ in range(4)))
            first, in_four = first + (fired[0] == "!"), in_four + ("!" in fired)
    # Four separate tries would succeed 1 - (1 - p)^4 of the time.
    assert in_four / 32 >= max(0.6, 1 - (1 - first / 32) ** 4)


@pytest.mark.parametrize("seed", range(5))
def test_a_lasting_fault_is_one_alert_that_ends_with_the_repair(seed):
    random = np.random.default_rng(seed)
    player = Player().learn(lambda: SMALL.sketch(random, 5_000))
    windows = [SMALL.sketch(random, 5_000, shuffled=share) for share in [0.3] * 15 + [0] * 5]
    assert firing(player, windows) == "!" * 15 + "." * 5


def test_a_quiet_night_does_not_end_an_alert():
    player = Player().learn(lambda: agreeing(0.9))
    windows = [agreeing(0.84), *[agreeing(0.84, 120)] * 5, agreeing(0.84), agreeing(0.9)]
    assert firing(player, windows) == "!" * 7 + "."


def test_an_accepted_change_leaves_the_monitor_as_watchful_as_before():
    random = np.random.default_rng(0)
    player = Player().learn(lambda: SMALL.sketch(random, 5_000))
    assert firing(player, (SMALL.swapped().sketch(random, 5_000) for _ in range(3))) == "!!!"
    player.assessor.accept()
    record = player.close(SMALL.swapped().sketch(random, 5_000))
    assert (record.alerts, record.learning) == ((), False)
    assert player.close(SMALL.swapped().sketch(random, 5_000, shuffled=0.3)).alerts


@pytest.mark.parametrize(("window", "lasts"), [("1h", 30), ("1d", 30), ("3d", 10), ("28d", 5)])
def test_long_windows_accept_a_change_after_a_month(window, lasts):
    assert firing(Player(window=window), map(agreeing, [0.9] * 5 + [0.1] * 33)).count("!") == lasts


def test_strength_learns_how_much_the_excess_moves():
    random, player = np.random.default_rng(0), Player(alerts={"pattern": False})
    player.learn(lambda: agreeing(0.85 + random.uniform(-0.06, 0.06)))
    assert firing(player, map(agreeing, [0.73, 0.85, 0.5])) == "..!"
    assert firing(Player(alerts={"pattern": False}).learn(lambda: agreeing(0.85)), [agreeing(0.73)]) == "!"


def test_a_field_that_one_value_stops_sending_fires_in_a_small_window():
    usual = {(a, b): 3 if b is None else 20 for a in "abcde" for b in ("x", "y", None)}
    player = Player().learn(lambda: sketch_of(usual))
    player.close(
        sketch_of({cell: count for cell, count in usual.items() if cell[0] != "b"} | {("b", None): 43})
    )
    assert player.events[0].message.startswith('b is missing for 100% of the records with a="b", usually 7%.')


def test_a_monitor_that_can_see_nothing_says_so_with_the_cure():
    small, noisy, random = Player(), Player(), np.random.default_rng(0)
    records = [small.close(agreeing(0.9, 40)) for _ in range(3)]
    assert [len(record.warnings) for record in records] == [0, 0, 1]
    assert "longer window, or lower alerts.min_count" in records[-1].warnings[0]

    def fresh_values():
        return sketch_of({(f"{random.integers(10**9)}", side): 1 for side in "xy" * 100})

    record = noisy.learn(fresh_values).close(fresh_values())
    assert record.detectable is None
    assert "watch a column with fewer values" in record.warnings[-1]


def test_the_baseline_stays_within_its_documented_size():
    random, player = np.random.default_rng(0), Player()
    player.learn(lambda: SMALL.sketch(random, 5_000))
    assert sum(map(len, player.assessor.to_parts().values())) < 8 * 1024
    wide = Population.tied((3_000, 3_000), 0.7, 0.3)
    player = Player().learn(lambda: wide.sketch(random, 40_000))
    for _ in range(4):
        player.close(wide.sketch(random, 40_000, shuffled=0.5))
    assert player.assessor.to_parts() and player.events
    assert sum(map(len, player.assessor.to_parts().values())) < 2 * 2**20


@pytest.mark.parametrize(
    "fault", [[0.3, 0.1, 0.1, 0.1, 0.5], [0.6, 0.6, 0.1, 0.1, 0.1]], ids=["half repaired", "worse"]
)
def test_a_fault_that_lurches_once_while_learning_is_not_taken_for_restlessness(fault):
    assert firing(Player(), map(agreeing, [0.9] * 4 + fault + [0.9] * 3)) == "....!!!!!..."


@pytest.mark.parametrize("cycle", [[0.9, 0.1], [0.9, 0.1, 0.1]])
def test_a_table_that_keeps_flipping_off_the_clock_stops_firing_and_learns(cycle):
    player = Player(window="7d")
    assert "!" not in firing(player, map(agreeing, cycle * 12))[4 * len(cycle) :]
    assert player.close(agreeing(0.9)).learning is False


def test_faults_that_were_missed_do_not_teach_it_to_miss_a_larger_one():
    random, player = np.random.default_rng(0), Player()
    for share in ([0.8] * 16 + [0.765] * 4) * 4:
        player.close(drawn_agreeing(random, share, 2_000))
    steady = Player()
    for _ in range(80):
        steady.close(drawn_agreeing(random, 0.8, 2_000))
    assert player.close(agreeing(0.8, 2_000)).detectable < 1.5 * steady.close(agreeing(0.8, 2_000)).detectable


def test_an_alert_does_not_end_while_the_value_that_it_fired_on_has_no_traffic():
    night = {(a, b): 500 for a in "ab" for b in "xy"}
    day, broken = night | {("c", "x"): 900, ("c", "y"): 100}, night | {("c", "x"): 100, ("c", "y"): 900}
    player = Player(alerts={"strength": False}).learn(lambda: sketch_of(day))
    assert firing(player, map(sketch_of, [broken, night, night, broken, night, day])) == "!!!!!."


@pytest.mark.parametrize("reference", ["auto", "previous"])
def test_a_change_accepted_while_sliding_windows_hold_only_part_of_it_does_not_fire_again(reference):
    player = Player(window="1h", slide="10m", alerts={"reference": reference}).learn(lambda: agreeing(0.9))
    shares = [0.9 - 0.8 * min(slides / 6, 1) for slides in range(1, 30)]
    assert firing(player, map(agreeing, shares[:2])) == "!!"
    player.assessor.accept()
    assert "!" not in firing(player, map(agreeing, shares[2:]))


def test_it_says_when_a_column_is_constant_or_most_of_the_table_is_out_of_sight():
    constant = sketch_of({("a", None): 500, ("b", None): 500})
    assert "is missing in every record" in Player().learn(lambda: constant).close(constant).warnings[0]
    wide = Population.tied((200, 200)).sketch(np.random.default_rng(0), 200_000)
    assert "only the commonest values, in 4" in Player().learn(lambda: wide).close(wide).warnings[0]


def test_identifiers_with_nulls_and_astronomical_weights_can_be_learned_and_stored():
    random, ids, heavy = np.random.default_rng(0), Player(4), Player()
    for _ in range(3):
        columns = [[f"{value}" for value in random.integers(10**9, size=20_000)] for _ in range(4)]
        columns[0][:200] = [None] * 200
        sketch = sketches.create("sketch", 4)
        sketch.update(list(map(to_column, columns)))
        assert ids.close(sketch).alerts == ()
    sketch = agreeing(0.9, 2**60 + 2**59)
    assert "!" not in firing(heavy, [sketch] * 30) + firing(heavy.restarted(), [sketch])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("sizes", "tie", "count"),
    [
        ((2_048, 4), 0, 1_200),
        ((300, 300), 0, 1_000),
        ((5_000, 20), 0.3, 3_000),
        ((40, 40, 40), 0, 300),
        ((50, 50), 0, 150),
    ],
)
def test_a_steady_table_with_a_record_or_two_of_each_value_is_quiet_from_the_start(seed, sizes, tie, count):
    random, population = np.random.default_rng(seed), Population.tied(sizes, tie)
    assert "!" not in firing(Player(len(sizes)), (population.sketch(random, count) for _ in range(10)))


def test_a_steady_table_that_outgrows_the_pool_stays_quiet():
    random, population = np.random.default_rng(0), Population.tied((40, 40, 40))
    assert "!" not in firing(Player(3), (population.sketch(random, 5_000) for _ in range(32)))


def test_a_mix_that_never_keeps_still_does_not_hold_an_early_alert():
    for seed in range(12):
        random, population = np.random.default_rng(seed), Population.tied((10, 6, 4, 2), 0.9, 0.5)
        fired = firing(Player(4), (population.remixed(random).sketch(random, 5_000) for _ in range(10)))
        assert "!" * 7 not in fired
