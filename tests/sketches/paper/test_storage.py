"""Stored state must mean the same on every platform and in every later release."""

from pathlib import Path

import numpy as np
import pytest

from indep_agent import sketches
from indep_agent.errors import StoredFormatError
from indep_agent.sketches.paper import ESTIMATORS
from indep_agent.units import KIB, MIB
from tests.support.tensors import stream_of

FIXTURES = Path(__file__).parents[2] / "fixtures" / "paper"
TABLES = {2: np.arange(20).reshape(5, 4) ** 2 % 7 + 20, 3: np.arange(12).reshape(2, 2, 3) ** 2 % 7 + 20}
STORED = [
    ("tournament", 2, 2 * MIB),
    ("tournament", 3, 128 * MIB),
    ("product", 3, 8 * KIB),
    ("l2", 3, 64 * KIB),
]
READ_WHEN_STORED = {
    ("tournament", 2): 0.01829011917,
    ("tournament", 3): 0.01620531835,
    ("product", 3): 0.02256072000,
    ("l2", 3): 0.01252671927,
}


def build(name, k, memory):
    estimator = sketches.create(name, k, memory=memory, seed=7)
    estimator.update(*stream_of(TABLES[k]))
    return estimator


@pytest.mark.parametrize(("name", "k", "memory"), STORED)
def test_version_1_opens_and_is_what_the_same_records_give_today(name, k, memory):
    stored = (FIXTURES / f"{name}-{k}-v1.bin").read_bytes()
    result = sketches.load(stored).estimate()
    assert result.count == TABLES[k].sum()
    assert result.distance == pytest.approx(READ_WHEN_STORED[name, k], rel=1e-8)
    assert sketches.dump(build(name, k, memory)) == stored


@pytest.mark.parametrize(
    ("name", "k", "settings", "size"),
    [
        ("tournament", 2, {}, (1, (16, 273, 4, 105, 6))),
        ("tournament", 2, {"epsilon": 0.25, "delta": 0.01}, (3, (16, 246, 4, 95, 6))),
        ("tournament", 3, {}, (1, (4, 29, 4, 12, 6))),
        ("tournament", 4, {}, (1, (1, 25, 4, 12, 6))),
        ("product", 2, {}, (1, (1024,))),
        ("product", 2, {"epsilon": 0.1}, (1, (3278,))),
        ("l2", 2, {}, (5, (1027,))),
        ("l2", 2, {"epsilon": 0.1}, (5, (202,))),
    ],
)
def test_settings_keep_their_size_so_that_old_panes_merge_with_new(name, k, settings, size):
    chosen = sketches.create(name, k, **settings).size
    assert (chosen.runs, chosen.dimensions) == size


def patched(payload, at, replacement):
    return payload[:at] + replacement + payload[at + len(replacement) :]


@pytest.mark.parametrize(("name", "k", "memory"), STORED)
def test_a_payload_that_makes_no_sense_is_refused(name, k, memory):
    estimator = build(name, k, memory)
    payload, counters = estimator.to_payload(), 28 + 4 * len(estimator.size.dimensions)
    for damaged, cause in [
        (patched(payload, 0, b"\3"), "newer release"),
        (payload[:10], "header is cut short"),
        (patched(payload, 1, b"\x40"), "size"),
        (patched(payload, 2, b"\0\0"), "size"),
        (patched(payload, 28, b"\0" * 4), "size"),
        (patched(payload, 28, b"\xff" * 4), "size"),
        (patched(payload, counters + 4, b"\xff" * 4), "out of place"),
        (payload[:-1], "counters are cut short"),
        (payload + b"\0", "bytes follow"),
    ]:
        with pytest.raises(StoredFormatError, match=cause):
            ESTIMATORS[name].from_payload(damaged)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_overflow_is_reported_and_undone_by_deleting(name):
    estimator = sketches.create(name, 2)
    columns, weights = stream_of(TABLES[2])
    estimator.update(columns, weights)
    before = sketches.dump(estimator)
    huge = np.full(len(weights), 2**62 + 12345)
    estimator.update(columns, huge)
    overflowed = sketches.load(sketches.dump(estimator)).estimate()
    assert overflowed.count == int(weights.sum()) + len(weights) * (2**62 + 12345)
    assert overflowed.distance is None
    assert "smaller weights" in overflowed.warnings[0]
    estimator.update(columns, -huge)
    assert sketches.dump(estimator) == before


@pytest.mark.parametrize(("name", "k"), [("tournament", 2), ("tournament", 3), ("product", 3), ("l2", 3)])
def test_the_largest_count_gives_the_same_distance_as_a_small_one(name, k):
    small, large = sketches.create(name, k), sketches.create(name, k)
    columns, weights = stream_of(TABLES[k])
    small.update(columns, weights)
    large.update(columns, weights * (large.max_count // int(weights.sum())))
    assert large.estimate().distance == pytest.approx(small.estimate().distance, rel=0.02)
