"""The sketch of whole records, against counting by hand."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from indep_agent import sketches
from indep_agent.errors import InputError, StoredFormatError
from indep_agent.monitoring.panes import empty_sketch
from indep_agent.monitoring.partitioning import Workings, split
from indep_agent.sketches.fields import keys as key
from indep_agent.sketches.noise import noise_floor
from tests.support.monitors import brute_force_distance
from tests.support.whole_records import Run, pieces, rows_of_frame

FIXTURE = Path(__file__).parents[2] / "fixtures" / "sketches" / "fields-v1.bin"


def records(seed, count, wide=True):
    random = np.random.default_rng(seed)
    kind = random.integers(0, 4, count)
    frame = pd.DataFrame(
        {
            "kind": np.array(list("abcd"))[kind],
            "code": np.where(random.random(count) < 0.7, kind * 100, random.integers(-3, 20, count)),
            "sparse": pd.Series(random.choice(["x", "y"], count)).mask(random.random(count) < 0.3 * kind),
            "shop": [f"s{n}" for n in random.zipf(1.5, count) % 90 + kind],
        }
    )
    if wide:
        frame["amount"] = random.lognormal(kind, 1) * random.choice([-1, 0, 1, 1], count)
        frame["id"] = [f"{n:x}" for n in random.integers(2**60, size=count)]
    return frame


def sketch_of(*frames, **settings):
    monitor = Run(**settings).monitor
    sketch = empty_sketch(monitor)
    for frame in frames:
        for share in split(rows_of_frame(frame, monitor), None, monitor, Workings()):
            sketch.add_records(share.portion)
    return sketch


def contents(sketch):
    table, left_out = sketch.table_and_left_out()
    return (
        table.names,
        table.keys.tolist(),
        table.counts.tolist(),
        table.total,
        left_out,
        sketch.ids().hashes.tolist(),
    )


@pytest.mark.parametrize("seed", range(5))
def test_each_pair_has_the_distance_and_floor_of_its_two_columns(seed):
    frame = records(seed, 3_000, wide=False)
    (record,) = Run().scan(*pieces(frame, 700)).records
    found = {pair.columns: pair for pair in record.pairs}
    assert found.keys() == set(combinations(sorted(frame.columns), 2))
    for names, pair in found.items():
        values = frame[list(names)].fillna("(none)")
        assert pair.distance == pytest.approx(
            brute_force_distance(list(values.itertuples(index=False))), abs=1e-6
        )
        marginals = [values[name].value_counts().to_numpy(float) for name in names]
        assert pair.noise_floor == pytest.approx(noise_floor(marginals), abs=1e-6)
        assert not pair.pooled
    assert (record.exact, record.excess) == (True, max(pair.excess for pair in record.pairs))


def test_pooled_values_are_said_to_be_and_keep_most_of_their_tie():
    frame = records(0, 20_000)
    (record,) = Run().scan(frame).records
    assert {field.name for field in record.fields if field.pooled} == {"amount", "id"}
    assert all(pair.pooled == bool({"amount", "id"} & set(pair.columns)) for pair in record.pairs)
    excess = {pair.columns: pair.excess for pair in record.pairs}
    in_bins = zip(pd.qcut(frame.amount, 8, labels=False, duplicates="drop"), frame.kind, strict=True)
    assert excess["amount", "kind"] == pytest.approx(brute_force_distance(list(in_bins)), abs=0.04)
    assert excess["id", "kind"] < 0.005
    assert not record.exact


@pytest.mark.parametrize("memory", ["64KiB", "4MiB"])
@pytest.mark.parametrize("seed", range(4))
def test_order_batches_merging_and_storing_change_nothing(seed, memory):
    frame, settings = records(seed, 24_000), {"memory": memory, "unique": "id"}
    frame.loc[frame.index < 20_000, "sparse"] = None
    whole = contents(sketch_of(frame, **settings))
    assert contents(sketch_of(*pieces(frame.sample(frac=1, random_state=seed), 300), **settings)) == whole
    merged = sketch_of(**settings)
    for part in pieces(frame.sort_values("amount"), 7_000):
        merged.merge(sketches.load(sketches.dump(sketch_of(part, **settings))))
    assert contents(merged) == whole


def test_a_weight_is_so_many_records_and_a_negative_one_deletes():
    kept, gone = records(0, 500, wide=False), records(1, 400, wide=False)
    weighted = Run().scan(gone.assign(w=2**40), kept.assign(w=3), gone.assign(w=-(2**40))).records[0]
    plain = Run().scan(kept, kept, kept).records[0]
    assert (weighted.count, weighted.pairs, weighted.fields) == (1_500, plain.pairs, plain.fields)


@pytest.mark.parametrize("seed", range(20))
def test_keys_keep_the_order_of_numbers_and_pool_as_little_as_they_can(seed):
    random = np.random.default_rng(seed)
    numbers = np.unique(random.normal(0, 10.0 ** random.integers(-5, 9), 300).astype(np.float32)).astype(
        float
    )
    payloads = key.number_payloads(numbers)
    assert (payloads[1:] > payloads[:-1]).all()
    assert key.numbers_of(payloads) == pytest.approx(numbers, rel=1e-12)
    shift = key.shift_to_fit(payloads, 32)
    assert (
        len(np.unique(payloads >> np.uint64(shift))) <= 32 < len(np.unique(payloads >> np.uint64(shift - 1)))
    )


def test_a_map_with_endless_keys_is_left_out_and_grows_nothing():
    sketch, sizes = sketch_of(), []
    for number in range(120):
        frame = records(number, 30, wide=False).assign(
            **{f"tags.{word}{number}": "x" for word in ("red", "blue", "green")}
        )
        sketch.merge(sketch_of(frame))
        sizes.append(len(sketch.table_and_left_out()[0].names))
    table, left_out = sketch.table_and_left_out()
    assert (table.names, list(left_out)) == (("code", "kind", "shop", "sparse"), ["tags"])
    assert max(sizes) <= 132


def test_the_bytes_of_format_1_open():
    sketch = sketches.load(FIXTURE.read_bytes())
    made = sketch_of(records(0, 300), records(1, 50).assign(w=2), unique="id", memory="64KiB")
    assert contents(sketch) == contents(made)
    assert sorted(sketch.labels.texts.to_pylist()) == sorted(made.labels.texts.to_pylist())
    with pytest.raises(StoredFormatError):
        sketches.load(FIXTURE.read_bytes()[:-20])


def test_a_budget_out_of_range_is_refused():
    with pytest.raises(InputError, match="from 64KiB to 256MiB"):
        sketch_of(memory="1KiB")
