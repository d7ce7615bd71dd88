"""Tournament, cover and layered sum over oracles that give true norms; then all of it over real sketches."""

import numpy as np
import pytest
from scipy import stats

from indep_agent.sketches.paper.cover import Cover
from indep_agent.sketches.paper.implicit import ImplicitTensors, Norms
from indep_agent.sketches.paper.layers import Levels, layered_sum
from indep_agent.sketches.paper.median import MedianOfRuns, allowed_run_failure, median_failure, runs_needed
from indep_agent.sketches.paper.reduction import norm_sketch
from indep_agent.sketches.paper.shape import Shape
from indep_agent.sketches.paper.tournament import COARSE_FACTOR, WINNING_RATIO, TensorTournament
from tests.support.explicit_tensors import absolute_vector, independence_tensor, norm
from tests.support.tensors import Oracle, RandomParts, fed, keys_of, oracle_rules, random_table

ONE_PART = RandomParts(1)


def with_norms(norms, shape=(6,)):
    """A tensor with random signs whose hyperplanes have these norms."""
    tensor = np.random.default_rng(0).normal(size=(len(norms), *shape))
    return (tensor.T * np.asarray(norms) / absolute_vector(tensor)).T


def play(tensor, seed, rounds=12, coarse_distortion=1.0):
    rules = oracle_rules(tensor, rounds, coarse_distortion)
    return TensorTournament(ImplicitTensors(tensor.ndim), seed, ONE_PART, rules).play(1, [])


@pytest.mark.parametrize("shape", [(6,), (3, 4)])
@pytest.mark.parametrize("distortion", [1, COARSE_FACTOR])
def test_a_dominant_hyperplane_wins_with_its_norm(shape, distortion):
    tensor = with_norms([1] + [0.005] * 10, shape)
    for seed in range(10):
        assert play(tensor, seed, coarse_distortion=distortion).winners == pytest.approx([1], rel=0.05)


@pytest.mark.parametrize("norms", [[1, 1], [1, 0.5], [1] * 30, [1, 1] + [0.01] * 20, [0, 0]])
def test_nobody_wins_without_a_dominant_hyperplane(norms):
    for seed in range(20):
        assert play(with_norms(norms), seed).winners == [0]


def test_two_equals_win_only_when_no_round_parts_them():
    wins = [play(with_norms([1, 1]), seed, rounds=2).winners[0] > 0 for seed in range(300)]
    assert stats.binomtest(sum(wins), 300, 1 / 4).pvalue > 0.01


def test_the_coarse_sketch_sees_rivals_that_cancel_in_the_suffix_sum():
    crowd = np.tile([[0.01], [-0.01]], (200, 1))
    tensor = np.vstack([[[1.0]], crowd])
    blind = [play(tensor, seed, rounds=4, coarse_distortion=0).winners[0] for seed in range(20)]
    assert np.count_nonzero(blind) >= 10
    assert not any(play(tensor, seed, rounds=4).winners[0] for seed in range(20))


def test_the_bar_is_what_it_takes_to_beat_the_resident():
    outcome = play(with_norms([0.25]), seed=0)
    assert outcome.bars == pytest.approx([WINNING_RATIO * 0.25])
    assert outcome.totals == pytest.approx([0.25])


def test_the_cover_holds_every_significant_hyperplane_and_only_true_norms():
    heavy = [1, 2, 4, 8]
    tensor = with_norms(heavy + [0.01] * 30)
    complete = 0
    for seed in range(10):
        cover = Cover(ImplicitTensors(2), seed, ONE_PART, 500, oracle_rules(tensor, rounds=10))
        winners = cover.read(1, []).outcome.winners
        found = np.sort(winners[winners > 0])
        assert len(found) <= len(tensor)
        assert np.isclose(found[:, None], absolute_vector(tensor), rtol=0.25).any(axis=1).all()
        complete += np.allclose(found[-4:], heavy, rtol=0.03)
    assert complete >= 9


def layered(tensor, seed, levels, per_level):
    levels = Levels(seed, levels)
    cover = Cover(ImplicitTensors(2), seed, levels, per_level, oracle_rules(tensor, rounds=4))
    return layered_sum(cover.read(1, []), levels.rates, offset=seed / 20)


@pytest.fixture
def remembered_parts(monkeypatch):
    """The oracle's norms of Prefix-Zeros, without building a tensor for each of hundreds of parts."""

    def norms(self, count, parts):
        part_of = self.implicit.partitions[0](keys_of(len(self.tensor)))
        rows = self.tensor if self.implicit.summed else np.abs(self.tensor)
        return Norms(np.abs((part_of == parts[0][:, None]) @ rows).sum(axis=1))

    monkeypatch.setattr(Oracle, "norms", norms)


@pytest.mark.parametrize(
    "norms",
    [
        np.full(500, 1e-3),
        0.1 / np.arange(1, 501),
        np.repeat([0.3, 1e-2, 6e-4], [1, 30, 500]),
        np.full(500, 1e-12),
    ],
    ids=["flat", "zipf", "three layers", "tiny"],
)
@pytest.mark.usefixtures("remembered_parts")
def test_the_layered_sum_counts_far_more_hyperplanes_than_it_finds(norms):
    tensor = with_norms(norms)
    sums = [layered(tensor, seed, levels=8, per_level=50) for seed in range(20)]
    ratios = np.array([total.values for total in sums]) / norm(tensor)
    assert ratios.mean() == pytest.approx(1, abs=0.08)
    assert ratios.std() < 0.2
    assert not any(total.missed for total in sums)


def test_the_layered_sum_of_a_lone_hyperplane_is_its_norm():
    for seed in range(10):
        assert layered(with_norms([0.3]), seed, levels=5, per_level=10).values == pytest.approx(0.3)


def test_hyperplanes_that_share_the_only_bucket_still_count():
    tensor = with_norms([0.3, 0.3])
    for seed in range(10):
        assert 0.5 < layered(tensor, seed, levels=1, per_level=1).values / norm(tensor) <= 1 + 1e-12


def test_the_layered_sum_says_when_its_levels_run_out():
    assert layered(with_norms([1e-3] * 500), seed=0, levels=2, per_level=20).missed > 0.5


@pytest.mark.parametrize(
    ("sides", "shape"),
    [
        ((300, 8), Shape(6, 100, 4, 32, 6)),
        ((6, 6, 6), Shape(2, 60, 4, 12, 6)),
        ((4,) * 4, Shape(1, 60, 4, 12, 6)),
    ],
)
def test_dimension_reduction_estimates_the_norm(sides, shape):
    counts = random_table(sides)
    sketches = (fed(norm_sketch(ImplicitTensors(len(sides)), seed, shape), counts) for seed in range(8))
    ratios = np.array([sketch.norms(counts.sum(), []).values for sketch in sketches])
    ratios /= norm(independence_tensor(counts))
    assert np.median(np.abs(ratios - 1)) < 0.15


def test_dimension_reduction_estimates_each_suffix_sum_of_a_partition():
    counts, parts = random_table((9, 20, 6)), [np.arange(3)]
    implicit = ImplicitTensors(3).prefix_zero(RandomParts(3)).suffix_sum()
    true = Oracle(independence_tensor(counts), implicit).norms(None, parts).values
    for seed in range(5):
        sketch = fed(norm_sketch(implicit, seed, Shape(2, 2000, 4, 200, 6)), counts)
        assert sketch.norms(counts.sum(), parts).values == pytest.approx(true, rel=0.15)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_a_shape_knows_the_size_of_all_its_counters(k):
    shape = Shape(2, 3, 3, 12, 6)
    counters = norm_sketch(ImplicitTensors(k), 0, shape).counters()
    assert shape.max_bytes(k) == sum(4 + table.capacity * (4 + 8 * table.width) for table in counters)


@pytest.mark.parametrize("run_failure", [0.05, 0.18, 1 / 3])
@pytest.mark.parametrize("delta", [0.4, 0.05, 0.01, 1e-6, 1e-40])
def test_runs_are_the_fewest_that_meet_delta(delta, run_failure):
    runs = runs_needed(delta, run_failure)
    assert median_failure(runs, run_failure) == pytest.approx(stats.binom.sf(runs // 2, runs, run_failure))
    assert stats.binom.sf(runs // 2, runs, run_failure) <= delta * (1 + 1e-9)
    assert runs == 1 or stats.binom.sf(runs // 2 - 1, runs - 2, run_failure) > delta
    assert stats.binom.sf(runs // 2, runs, allowed_run_failure(runs, delta)) == pytest.approx(delta, rel=1e-6)


def test_the_median_of_runs_that_often_fail_seldom_does():
    class FailsOneTimeInThree:
        def __init__(self, seed):
            self.result = 1e9 if seed % 3 == 0 else 1.0

        def norms(self, count, parts):
            return Norms(np.asarray(self.result))

    runs = runs_needed(0.05, 1 / 3)
    results = [MedianOfRuns(FailsOneTimeInThree, seed, runs).norms(1, []).values for seed in range(1000)]
    assert (
        stats.binomtest(sum(bool(r != 1) for r in results), 1000, median_failure(runs, 1 / 3)).pvalue > 0.01
    )
