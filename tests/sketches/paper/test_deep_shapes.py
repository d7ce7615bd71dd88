"""Three wide columns: the deep shape, and how it meets the uniform one that earlier releases stored."""

import numpy as np
import pytest

from indep_agent import sketches
from indep_agent.errors import InputError
from indep_agent.sketches.paper.estimators import TournamentEstimator
from indep_agent.sketches.paper.sizing import Size
from indep_agent.units import MIB
from tests.sketches.paper.test_storage import FIXTURES, TABLES, build
from tests.support.paper_workloads import FLIGHT_TRIPLE, Counted, counted, parity_table, skewed_triple
from tests.support.tensors import random_table, stream_of

BUDGET = 512 * MIB
DEEP = sketches.create("tournament", 3, memory=BUDGET).shape


def sketch_of(shape, *tables):
    sketch = TournamentEstimator(3, 7, Size(1, shape.dimensions))
    for counts in tables:
        sketch.update(*stream_of(counts))
    return sketch


def estimates(stream, seeds, memory=BUDGET):
    return [stream.estimate("tournament", seed=seed, memory=memory) for seed in range(seeds)]


@pytest.mark.parametrize("memory", [160, 256, 512, 1024, 4096])
def test_a_deep_shape_reaches_further_within_the_same_budget(memory):
    shape = sketches.create("tournament", 3, memory=memory * MIB).shape
    assert 0.75 * memory * MIB < shape.max_bytes(3) < shape.uniform.max_bytes(3) < memory * MIB
    assert min(shape.reach(0), shape.reach(1)) >= 2 * shape.uniform.reach(0)


def test_version_2_opens_and_is_what_the_same_records_give_today():
    stored = (FIXTURES / "tournament-3-v2.bin").read_bytes()
    assert sketches.load(stored).estimate().distance == pytest.approx(0.01597338116, rel=1e-8)
    assert sketches.dump(build("tournament", 3, BUDGET)) == stored


def test_what_a_release_stored_with_these_settings_opens_and_merges_with_new_records():
    stored = (FIXTURES / "tournament-3-512MiB-v1.bin").read_bytes()
    old, new = sketches.load(stored), build("tournament", 3, BUDGET)
    assert old.estimate().distance == pytest.approx(0.01611608434, rel=1e-8)
    assert sketches.dump(old) == stored
    new.merge(old)
    assert sketches.dump(new) == sketches.dump(sketch_of(new.shape, TABLES[3], TABLES[3]))


@pytest.mark.parametrize("shapes", [(DEEP, DEEP.uniform), (DEEP.uniform, DEEP)])
def test_two_shapes_merge_into_the_sketch_of_all_their_records(shapes):
    tables = random_table((70, 50, 2), seed=1), random_table((30, 90, 3), seed=2)
    merged, other = map(sketch_of, shapes, tables)
    before = sketches.dump(other)
    merged.merge(other)
    assert merged.shape.columns == ((5, 23), (5, 16))
    assert sketches.dump(merged) == sketches.dump(sketch_of(merged.shape, *tables))
    assert sketches.dump(other) == before


@pytest.mark.parametrize(("full", "empty"), [(DEEP, DEEP.uniform), (DEEP.uniform, DEEP)])
def test_an_empty_sketch_costs_the_other_nothing_of_its_shape(full, empty):
    expected = sketches.dump(sketch_of(full, TABLES[3]))
    for into, other in [
        (sketch_of(full, TABLES[3]), sketch_of(empty)),
        (sketch_of(empty), sketches.load(expected)),
    ]:
        into.merge(other)
        assert sketches.dump(into) == expected


def test_sketches_of_different_budgets_still_do_not_merge():
    with pytest.raises(InputError, match="different sizes"):
        build("tournament", 3, BUDGET).merge(build("tournament", 3, 2 * BUDGET))


def test_deleting_from_a_deep_shape_is_exact():
    sketch, extra = sketch_of(DEEP, TABLES[3]), random_table((60, 60, 2))
    for sign in (1, -1):
        sketch.update(*stream_of(sign * extra))
    assert sketches.dump(sketch) == sketches.dump(sketch_of(DEEP, TABLES[3]))


def heavy_and_independent():
    """Nearly all records have one value that adds next to nothing to the distance."""
    counts = np.where(np.indices((1_001, 4, 2)).sum(axis=0) % 2, 7, 3)
    counts[-1] = 500_000
    return Counted.of_table(counts)


WIDE = {
    "first": lambda: parity_table(5_000, 4, 2),
    "second": lambda: parity_table(4, 5_000, 2),
    "heavy": heavy_and_independent,
    "skewed": lambda: counted(skewed_triple(5_000), 20_000),
    "flights": lambda: counted(FLIGHT_TRIPLE, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seeds"), [("first", 5), ("second", 5), ("heavy", 5), ("skewed", 1), ("flights", 1)]
)
def test_thousands_of_values_are_measured_within_35_percent(name, seeds):
    results = estimates(stream := WIDE[name](), seeds)
    assert np.mean([abs(each.distance / stream.distance - 1) <= 0.35 for each in results]) >= 0.8
    assert all(each.lower <= stream.distance <= each.upper and not each.warnings for each in results)


@pytest.mark.parametrize(("shape", "seeds"), [((800, 4, 2), 15), ((4, 1_500, 2), 3)])
def test_past_its_reach_no_interval_misses(shape, seeds):
    for result in estimates(parity_table(*shape), seeds, memory=128 * MIB):
        assert result.warnings and (result.lower, result.upper) in [(None, None), (0, 1)]
