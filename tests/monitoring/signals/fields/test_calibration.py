"""A `fields` monitor stays quiet on healthy streams of any width, and its state stays small."""

import numpy as np
import pandas as pd
import pytest

from tests.support.everyday import START
from tests.support.whole_records import Run


def window_of(random, hour, fields, count, *, values=6, burst=1, shift=0):
    """Tied text and numbers. Records come in groups of `burst`, and `shift` renames the rarer values."""
    common = random.integers(0, 4, count // burst)
    columns = {}
    for at in range(fields):
        rank = random.zipf(1.5, len(common)) % (values * (1 + at % 4))
        codes = np.where(random.random(len(common)) < 0.3 * (at % 3), common, rank + shift * (rank > 20))
        is_number = at % 4 == 3
        own = random.lognormal(0.3 * common, 1) if is_number else np.char.add("v", codes.astype(str))
        columns[f"f{at}"] = pd.Series(own.repeat(burst)).mask(
            random.random(len(common)).repeat(burst) < 0.02 * (at % 2)
        )
    seconds = np.sort(random.integers(0, 3600, len(common) * burst))
    return pd.DataFrame({"t": START + pd.to_timedelta(hour * 3600 + seconds, unit="s"), **columns})


def firing(run):
    return [event.message for event in run.finish().events if event.status == "firing"]


@pytest.mark.parametrize(
    ("fields", "count", "burst", "windows"),
    [
        (2, 120, 1, 100),
        (8, 150, 1, 100),
        (8, 3_000, 1, 30),
        (8, 1_500, 10, 50),
        (30, 300, 1, 40),
        (100, 400, 1, 14),
    ],
)
def test_a_steady_stream_raises_nothing_however_many_fields_it_has(fields, count, burst, windows):
    random = np.random.default_rng(fields + count)
    run = Run(window="1h").stream(
        *(window_of(random, hour, fields, count, burst=burst) for hour in range(windows))
    )
    assert firing(run) == []
    assert max(field.score for record in run.records[8:] for field in record.fields) > 0.1


def test_a_fault_in_one_of_a_hundred_fields_is_found():
    random, run = np.random.default_rng(0), Run(window="1h")
    run.stream(*(window_of(random, hour, 100, 400) for hour in range(9)))
    rows = window_of(random, 9, 100, 400)
    (message,) = firing(run.stream(rows.assign(f50=rows.f50.mask(rows.f0 == "v2"))))
    assert message.startswith('f50 is missing in all records with f0 "v2"')


def test_sensitivity_trades_a_slight_change_against_quiet():
    def fires(sensitivity):
        random, run = np.random.default_rng(0), Run(window="1h", alerts={"sensitivity": sensitivity})
        run.stream(*(window_of(random, hour, 3, 2_000) for hour in range(12)))
        rows = window_of(random, 12, 3, 2_000)
        return bool(firing(run.stream(rows.assign(f0=rows.f0.mask(random.random(len(rows)) < 0.17, "v1")))))

    assert (fires(1), fires(3)) == (False, True)


def test_numbers_that_grow_a_hundredfold_a_little_at_a_time_raise_nothing_and_are_still_watched():
    random, run = np.random.default_rng(0), Run(window="1h")
    windows = [window_of(random, hour, 4, 400) for hour in range(161)]
    run.stream(*(rows.assign(f3=rows.f3 * 1.03**hour) for hour, rows in enumerate(windows[:-1])))
    assert run.events == []
    (message,) = firing(run.stream(windows[-1]))
    assert message.startswith("f3 is ")


def test_one_window_with_a_little_junk_does_not_leave_a_field_coarse():
    random, run = np.random.default_rng(0), Run(window="1h", alerts={"volume": False})
    windows = [window_of(random, hour, 4, 12_000 if hour == 9 else 240) for hour in range(25)]
    windows[9].loc[::100, "f3"] = 10 ** random.uniform(-60, 60, 120)
    windows[-1]["f3"] *= 10
    (message,) = firing(run.stream(*windows, restarts=True))
    assert "about 10 times larger" in message


@pytest.mark.parametrize("seed", range(3))
def test_a_window_of_bursts_pages_nobody_and_hides_no_fault(seed):
    random, run = np.random.default_rng(seed), Run(window="1h")
    windows = [window_of(random, hour, 8, 400) for hour in range(16)]
    windows[12] = window_of(random, 12, 8, 400, burst=8)
    windows[15] = window_of(random, 15, 8, 400, burst=8).assign(f4=None)
    (message,) = firing(run.stream(*windows))
    assert message.startswith("f4 is missing in all records")


def test_a_fault_that_begins_inside_a_window_of_another_field_s_alert_is_told():
    random, run = np.random.default_rng(0), Run(window="1h")
    for hour in range(19):
        rows = window_of(random, hour, 4, 400)
        is_lost = random.random(len(rows)) < 0.25 * np.clip(hour - 15, 0, 2) / 2
        run.stream(rows.assign(f0=rows.f0 + "_" * (hour >= 12), f3=rows.f3.mask(is_lost)))
    assert [message.split()[0] for message in firing(run)] == ["f0", "f3"]


@pytest.mark.parametrize("reference", ["previous", "pinned", {"trailing": "3h"}, {"period": "2h"}])
def test_it_works_with_every_reference(reference):
    random, run = np.random.default_rng(0), Run(window="1h", alerts={"reference": reference})
    windows = [window_of(random, hour, 4, 600) for hour in range(8)]
    windows[5] = windows[5].assign(f1=None)
    run.stream(*windows, restarts=True).finish()
    assert [record.firing_fields for record in run.records] == [()] * 5 + [("f1",), (), ()]


def test_a_nightly_job_with_fields_of_its_own_fires_on_three_nights():
    random, run = np.random.default_rng(0), Run(window="1h")
    for hour in range(6 * 24):
        rows = window_of(random, hour, 3, 600 if hour % 24 == 20 else 200)
        is_job = (hour % 24 == 20) & (np.arange(len(rows)) % 3 > 0)
        run.stream(
            rows.assign(f0=rows.f0.mask(is_job, "batch"), job=pd.Series("billing", rows.index).where(is_job))
        )
    assert [incident.window_start[8:13] for incident in run.finish().incidents] == ["04T20", "05T20", "06T20"]


@pytest.mark.slow
def test_the_state_of_40_fields_is_under_16_mib_and_level_over_ten_times_the_windows_and_values():
    random, run, sizes = np.random.default_rng(0), Run(window="1h"), []
    for hour in range(150):
        values = 30 if hour < 15 else 300
        run.stream(window_of(random, hour, 40, 1_200, values=values, shift=1_000 * hour))
        sizes.append(sum(map(len, run.checkpoint().values())))
    assert max(sizes) < 16 * 2**20
    assert max(sizes) < 1.3 * max(sizes[:15])
    assert max(sizes[75:]) < 1.05 * max(sizes[:75])
