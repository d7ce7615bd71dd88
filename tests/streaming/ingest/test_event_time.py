"""A partition's event time, against the true time of the stream that it is shown."""

import random

import numpy as np
import pytest

from indep_agent.streaming.ingest.event_time import CONFIRMING_RECORDS, RECENT_RECORDS, EventClock
from tests.support.kafka_blocks import START

HOUR = 3600
NOW = 400 * 24 * HOUR


def after(clock, seconds, now=NOW):
    return clock.after((START + np.array(seconds, np.int64)) * 1000, (START + now) * 1000)


def second_of(clock):
    return clock.time // 1000 - START


def steady():
    """Ten records a second, up to second 99."""
    return after(EventClock(), [at // 10 for at in range(1000)])


@pytest.mark.parametrize("share", [0.001, 0.05])
@pytest.mark.parametrize("seed", range(10))
def test_outliers_on_either_side_never_move_it_and_it_keeps_up(seed, share):
    chance, clock, sent = random.Random(seed), steady(), 1000
    while sent < 20_000:
        truth = [at // 10 for at in range(sent, sent + chance.choice([1, 1, 3, 40, 900]))]
        sent += len(truth)
        errors = [-START, -HOUR, 120, 50 * 60, 29 * HOUR, NOW + 600]
        clock = after(clock, [t + chance.choice(errors) * (chance.random() < share) for t in truth])
        assert truth[-1] - 2 <= second_of(clock) <= truth[-1]


def test_a_jump_is_believed_with_its_tenth_record_and_not_before():
    clock, seen = steady(), []
    for _ in range(CONFIRMING_RECORDS):
        seen.append(second_of(clock := after(clock, [29 * HOUR])))
    assert seen == [99] * 9 + [29 * HOUR]


def test_a_jump_is_believed_while_a_slower_producer_still_sends_old_times():
    assert second_of(after(steady(), [HOUR, HOUR, 100] * 20)) == HOUR


def test_a_small_step_is_believed_unless_the_next_record_contradicts_it():
    assert second_of(after(steady(), [140])) == 140
    assert second_of(after(steady(), [140, 100])) == 100


def test_a_sparse_history_is_believed_record_by_record_but_for_an_outlier():
    clock = after(EventClock(), [0, HOUR])
    for hour in range(2, 30):
        assert second_of(clock := after(clock, [hour * HOUR])) == hour * HOUR
    assert second_of(after(clock, [58 * HOUR])) == 29 * HOUR


def test_a_live_stream_is_believed_after_any_silence_and_after_a_restart():
    clock = after(EventClock(), [at // 10 for at in range(1000)], now=100)
    assert second_of(after(clock, [72 * HOUR], now=72 * HOUR + 1)) == 72 * HOUR
    resumed = EventClock.resumed(clock.time, (START + HOUR) * 1000)
    assert second_of(after(resumed, [2 * HOUR], now=2 * HOUR)) == 2 * HOUR


def test_an_outlier_is_not_believed_for_being_the_first_after_a_restart():
    resumed = EventClock.resumed(steady().time, (START + NOW) * 1000)
    assert second_of(after(resumed, [29 * HOUR])) == 99


def test_nor_in_recent_history_and_a_sparse_stream_is_found_live_again_after_an_outage():
    resumed = EventClock.resumed(steady().time, (START + 36 * HOUR) * 1000)
    for wrong in (29 * HOUR, 36 * HOUR):
        assert second_of(after(resumed, [100] * 100 + [wrong], now=36 * HOUR)) == 100
    clock = after(resumed, [12 * HOUR, 24 * HOUR], now=36 * HOUR)
    for hour in (37, 38):
        clock = after(clock, [hour * HOUR], now=hour * HOUR)
    assert second_of(clock) == 38 * HOUR


@pytest.mark.parametrize("share", [0.001, 0.01])
@pytest.mark.parametrize("seed", range(4))
def test_outliers_do_not_move_it_when_each_day_is_in_no_order(seed, share):
    chance, clock, day = np.random.default_rng(seed), EventClock(), 24 * HOUR
    for midnight in range(0, 4 * day, day):
        for _ in range(10):
            clock = after(
                clock, midnight + chance.integers(day, size=5000) + 53 * HOUR * (chance.random(5000) < share)
            )
            assert midnight <= second_of(clock) < midnight + day


def test_times_out_of_order_count_up_to_the_highest():
    seconds = list(range(600))
    random.Random(0).shuffle(seconds)
    assert second_of(after(EventClock(), seconds)) >= 590


def test_stragglers_do_not_hold_it_back_however_many_there_are_among_good_records():
    clock = steady()
    for second in range(100, 200):
        clock = after(clock, [second, *[-START] * 9])
    assert second_of(clock) == 199
    assert second_of(after(EventClock(), [*range(10_000), *[5] * 100])) == 9999


def test_it_comes_back_from_a_long_run_of_wrong_times():
    clock = after(steady(), [29 * HOUR] * 20)
    assert second_of(clock) == 29 * HOUR
    assert second_of(after(clock, [101] * RECENT_RECORDS)) == 101


def test_it_never_passes_the_wall_clock():
    clock = after(EventClock(), [NOW + 600] * 20)
    assert (second_of(clock), clock.ahead) == (NOW, 600_000)
    lagging = after(EventClock(), [NOW - 30] * 20)
    assert second_of(after(lagging, [NOW + 20])) == NOW - 30
