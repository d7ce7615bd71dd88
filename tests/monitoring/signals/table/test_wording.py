"""A message leads with a share, and names a kind of change only when the cells show it."""

import numpy as np
import pytest

from tests.support.drift import Player, Population, sketch_of

USUAL = {
    (carrier, origin): count
    for carrier, counts in {"UA": (1600, 200, 200), "B6": (300, 1400, 300), "DL": (200, 600, 1200)}.items()
    for origin, count in zip(("EWR", "JFK", "LGA"), counts, strict=True)
}
WORDS = ("swapped", "missing", "loosened")


def message_of(changed, **settings):
    player = Player(columns=["carrier", "origin"], **settings).learn(lambda: sketch_of(USUAL))
    player.close(sketch_of({cell: count for cell, count in changed.items() if count}))
    return player.events[0].message


def relabelled(change):
    counts = {}
    for cell, count in USUAL.items():
        counts[change(*cell)] = counts.get(change(*cell), 0) + count
    return counts


@pytest.mark.parametrize(
    ("changed", "opening", "words"),
    [
        (
            relabelled(lambda carrier, origin: (carrier, None if carrier == "B6" else origin)),
            'origin is missing for 100% of the records with carrier="B6", usually 0%.',
            {"missing"},
        ),
        (
            relabelled(lambda carrier, origin: (carrier, {"EWR": "JFK", "JFK": "EWR"}.get(origin, origin))),
            '"EWR" and "JFK" look swapped in origin: '
            'origin is "JFK" for 80% of the records with carrier="UA", usually 10%.',
            {"swapped"},
        ),
        (
            relabelled(lambda carrier, origin: ({"UA": "DL", "DL": "UA"}.get(carrier, carrier), origin)),
            '"DL" and "UA" look swapped in carrier: ',
            {"swapped"},
        ),
        ({cell: (count + 667) // 2 for cell, count in USUAL.items()}, "origin is ", {"loosened"}),
        (
            USUAL | {("DL", "JFK"): 100, ("DL", "LGA"): 1700},
            'origin is "LGA" for 85% of the records with carrier="DL", usually 60%.',
            set(),
        ),
    ],
    ids=["null", "swap", "swap in the first column", "shuffle", "move"],
)
def test_a_message_opens_with_the_share_and_says_only_what_the_cells_show(changed, opening, words):
    message = message_of(changed)
    assert message.startswith(opening)
    assert {word for word in WORDS if word in message} == words
    assert "release" not in message


def test_against_one_window_it_says_which():
    message = message_of(USUAL | {("DL", "JFK"): 100, ("DL", "LGA"): 1700}, alerts={"reference": "previous"})
    assert ", was 60%." in message
    assert "in the 1h from 1970-01-01T09:00:00Z" in message


def test_the_share_of_records_that_it_quotes_is_about_the_true_one_even_in_a_noisy_table():
    random, population = np.random.default_rng(0), Population.tied((50, 50), 0.8)
    player = Player().learn(lambda: population.sketch(random, 5_000))
    record = player.close(population.swapped().sketch(random, 5_000))
    assert record.shift_floor > 0.1
    assert any(f"in about {percent}% of the records" in player.events[0].message for percent in (3, 4))


@pytest.mark.parametrize(
    "launch",
    [
        {("AZ", "FCO"): 1_200, ("AZ", "JFK"): 300},
        {("AZ", "FCO"): 700, ("LH", "FRA"): 800},
        {("AZ", "EWR"): 1_100, ("AZ", "JFK"): 1_100, ("AZ", "LGA"): 900},
    ],
)
@pytest.mark.parametrize("has_closed", [False, True])
def test_a_launch_or_a_closure_is_named_and_no_cell_that_stayed_as_it_was(launch, has_closed):
    before, after = (USUAL | launch, USUAL) if has_closed else (USUAL, USUAL | launch)
    player = Player(columns=["carrier", "origin"], alerts={"strength": 0.05}).learn(lambda: sketch_of(before))
    player.close(sketch_of(after))
    (event,) = player.events
    assert event.kind == "strength"
    assert event.message.split('"')[1] in {"AZ", "LH", "FCO", "FRA"}
