"""A monitor that cannot see a change says so, and why."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.support.command import records_of
from tests.support.drift import Player, sketch_of
from tests.support.tables import USUAL, Played, relabelled


def amounts(growth, bins):
    """The records of 40 days, in which amounts grow or shrink steadily."""
    random, days = np.random.default_rng(0), np.repeat(np.arange(40), 500)
    is_dear = random.random(len(days)) < 0.5
    rows = pd.DataFrame({"t": pd.to_datetime(days + 20_000, unit="D"), "plan": is_dear.astype(str)})
    rows["amount"] = growth**days * random.lognormal(3 + 0.3 * is_dear, 0.2)
    monitor = {"columns": ["plan", {"field": "amount", "bins": bins}], "window": "1d"}
    topology = {"name": "t", "topics": ["t"], "time": "t", "monitors": {"m": monitor}}
    return rows, topology


@pytest.mark.slow
@pytest.mark.parametrize(
    ("growth", "bins", "is_blind"),
    [
        (1.04, {"quantiles": 5, "warmup": 2_000}, True),
        (0.96, {"quantiles": 5, "warmup": 2_000}, True),
        (1.04, [20, 25, 30], True),
        (1.04, {"log": 1.2}, False),
        (1, {"quantiles": 5}, False),
    ],
)
def test_numbers_that_outgrow_their_bins_give_a_warning_and_no_detectable(growth, bins, is_blind, tmp_path):
    rows, topology = amounts(growth, bins)
    rows.to_parquet(tmp_path / "in.parquet")
    (tmp_path / "t.yaml").write_text(json.dumps(topology))
    last = records_of("scan", tmp_path / "in.parquet", "--topology", tmp_path / "t.yaml")[-1]
    assert (last["detectable"] is None, any("in its bin" in each for each in last["warnings"])) == (
        is_blind,
    ) * 2


@pytest.mark.parametrize(("value", "words"), [(None, "is missing in every record"), ("x", "the same value")])
@pytest.mark.parametrize("reference", ["auto", "previous"])
@pytest.mark.parametrize("is_tied", [False, True])
def test_a_column_that_has_lost_its_values_is_named_and_no_longer_window_is_advised(
    value, words, reference, is_tied
):
    usual = USUAL if is_tied else dict.fromkeys(USUAL, 1)
    tables = [usual] * 10 + [relabelled(usual, lambda a, b: (a, value))] * 8
    played = Played("columns", tables, "1h", reference=reference, accept_after="3h")
    assert bool(played.started) == is_tied
    for record in played.records[13 if is_tied else 10 :]:
        (warning,) = record.warnings
        assert (record.detectable, warning.startswith("'b' "), words in warning) == (None, True, True)


def test_a_window_without_a_rare_value_is_no_blind_spot():
    usual = {("a", "ok"): 495, ("b", "ok"): 495, ("a", "failed"): 5, ("b", "failed"): 5}
    record = Player().learn(lambda: sketch_of(usual)).close(sketch_of({("a", "ok"): 500, ("b", "ok"): 500}))
    assert (record.warnings, record.detectable is None) == ((), False)
