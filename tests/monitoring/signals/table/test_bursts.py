import numpy as np
import pytest

from indep_agent import sketches
from tests.support.drift import Player, Population


def repeated(population, random, count, times, memory=None):
    """Each of `count` records stands for `times` records."""
    sketch = sketches.create("sketch", len(population.sizes), memory=memory)
    sketch.update(population.columns(population.rows(random, count)), np.full(count, times))
    return sketch


@pytest.mark.parametrize("sizes", [(5, 5), (30, 8), (3, 3, 3)])
def test_with_burst_the_floor_is_the_mean_distance_and_p_is_honest(sizes):
    random, population = np.random.default_rng(0), Population.tied(sizes, 0, 0.5)
    windows = [repeated(population, random, 400, 100) for _ in range(60)]
    told = [
        Player(len(sizes), window=None, alerts={"burst": 100}).assessor.assess(w, None, final=True)[0]
        for w in windows
    ]
    mean = np.mean([record.distance for record in told])
    assert np.mean([record.noise_floor for record in told]) == pytest.approx(mean, rel=0.08)
    assert np.mean([record.p_value < 0.05 for record in told]) <= 0.12
    assert windows[0].estimate().noise_floor < mean / 5


@pytest.mark.parametrize(("tie", "burst", "fires"), [(0, 1, True), (0, 200, False), (0.6, 200, True)])
def test_burst_reaches_the_threshold(tie, burst, fires):
    player = Player(alerts={"burst": burst, "threshold": {"max": 0.04}})
    record = player.close(repeated(Population.tied((5, 5), tie), np.random.default_rng(0), 300, 100))
    assert bool(record.alerts) == fires


def test_burst_reaches_a_sampled_sketch():
    sketch = repeated(Population.tied((200, 200)), np.random.default_rng(0), 30_000, 10, memory=16 * 1024)
    plain, told = (Player(alerts={"burst": burst}).close(sketch) for burst in (1, 10))
    assert not told.exact
    assert plain.excess > 0.2
    assert told.excess < 0.05 < 50 * told.p_value
