"""How often planted changes make a monitor fire."""

from collections import Counter

import numpy as np

from tests.support.drift import learned_players


def detections(population, runs, count=5_000, memory=None, **settings):
    """How often a swap fires, how often swapped cells then lead, and how often a shuffle fires."""
    random, tally, swapped = np.random.default_rng(1), Counter(), population.swapped()
    for learned in learned_players(population, random, runs, count, memory, **settings):
        for change, after in (
            ("swap", swapped.sketch(random, count, memory)),
            ("shuffle", population.sketch(random, count, memory, shuffled=0.2)),
        ):
            player = learned.restarted()
            tally[change] += bool(player.close(after).alerts)
            if change == "swap" and player.events:
                tally["led"] += all(cell.values[-1] in ("v0", "v1") for cell in player.events[0].cells[:2])
    return [tally[key] / runs for key in ("swap", "led", "shuffle")]
