"""A `threshold` fires only when the excess is outside its range beyond chance."""

import numpy as np
import pytest

from tests.support.drift import Player, drawn_agreeing, sketch_of


def share_fired(threshold, make_sketch):
    players = (Player(window=None, alerts={"threshold": threshold}) for _ in range(200))
    return np.mean([bool(each.assessor.assess(make_sketch(), None, final=False)[1]) for each in players])


@pytest.mark.parametrize(
    ("threshold", "agreement", "count", "lowest", "highest"),
    [
        ({"max": 0.02}, 0.5, 150, 0, 0.005),
        ({"max": 0.2}, 0.7, 200, 0, 0.02),
        ({"min": 0.15}, 0.7, 200, 0, 0.02),
        ({"max": 0.02}, 0.57, 5_000, 1, 1),
        ({"min": 0.15}, 0.6, 5_000, 1, 1),
    ],
)
def test_chance_seldom_fires_it_and_a_real_breach_does(threshold, agreement, count, lowest, highest):
    random = np.random.default_rng(0)
    assert lowest <= share_fired(threshold, lambda: drawn_agreeing(random, agreement, count)) <= highest


@pytest.mark.parametrize(("together", "fires"), [(1, False), (20, True)])
def test_a_tie_between_rare_values_fires_once_it_is_beyond_chance(together, fires):
    counts = {("a", "x"): 9_950, ("a", "y"): 20, ("b", "x"): 20, ("b", "y"): together}
    player = Player(window=None, alerts={"threshold": {"max": 0}})
    assert bool(player.assessor.assess(sketch_of(counts), None, final=False)[1]) == fires
