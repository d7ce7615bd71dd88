from itertools import combinations

import numpy as np
import pytest

from indep_agent import sketches
from tests.support.drift import Player, Population


def agreement_by_pairs(rows):
    """The definition, over every pair of records."""
    same = np.array([one == other for one, other in combinations(rows, 2)])
    finest = same.mean(axis=0).argmin()
    by_chance = np.prod(np.delete(same.mean(axis=0), finest))
    return (same[same[:, finest]].all(axis=1).mean() - by_chance) / (1 - by_chance)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sizes", [(40, 3), (5, 60), (30, 4, 3)])
def test_agreement_is_its_definition(sizes, seed):
    population = Population.tied(sizes, seed / 3, 0.5)
    rows, sketch = population.rows(np.random.default_rng(seed), 200), sketches.create("exact", len(sizes))
    sketch.update(population.columns(rows))
    assert Player(len(sizes)).close(sketch).agreement == pytest.approx(agreement_by_pairs(rows), abs=1e-6)


@pytest.mark.parametrize(
    ("count", "memory"), [(4_000, None), (40_000, None), (400_000, None), (40_000, "32KiB")]
)
def test_it_does_not_depend_on_the_size_of_the_window_or_of_the_sketch(count, memory):
    sketch = Population.tied((5_000, 5_000), 0.8).sketch(np.random.default_rng(0), count, memory)
    record = Player().close(sketch)
    assert record.exact == (memory is None)
    assert record.agreement == pytest.approx(0.64, abs=0.1 if memory else 0.04)


@pytest.mark.parametrize("reference", ["auto", "previous"])
@pytest.mark.parametrize(("values", "memory"), [(2_000, None), (50_000, None), (50_000, "64KiB")])
def test_a_tie_between_thousands_of_equally_common_values_cannot_break_unseen(reference, values, memory):
    random, population = np.random.default_rng(0), Population.tied((values, values), 1.0)
    player = Player(alerts={"reference": reference})
    records = [player.close(population.sketch(random, 20_000, memory, share)) for share in (0, 0, 0, 1, 0)]
    assert records[0].excess < 0.1
    assert [bool(record.alerts) for record in records] == [False, False, False, True, False]
    assert any("loosened (agreement 0.00" in event.message for event in player.events)
