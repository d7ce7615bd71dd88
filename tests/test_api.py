import copy
import doctest
import subprocess
import sys
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import indep_agent
from indep_agent import Estimate, IndependenceSketch, InputError, api, sketches

METHODS = ["card", "card", None, "cash", "cash", "card"]
AMOUNTS = [1, 1, 2, None, 2, 1]


def updated(*columns, **options):
    sketch = IndependenceSketch()
    sketch.update(*columns, **options)
    return sketch


def test_the_docstring_example_holds():
    failed, attempted = doctest.testmod(api)
    assert attempted and not failed


@pytest.mark.parametrize(
    "columns",
    [
        (tuple(METHODS), iter(AMOUNTS)),
        (np.array(METHODS), np.array(AMOUNTS, float)),
        (pd.Series(METHODS, dtype="category"), pd.Series(AMOUNTS, dtype="Int64")),
        (pa.chunked_array([METHODS[:2], METHODS[2:]]), pa.array(AMOUNTS).dictionary_encode()),
        (pd.DataFrame({"method": METHODS, "amount": AMOUNTS}),),
        (pa.table({"method": METHODS, "amount": AMOUNTS}),),
        (pl.Series(METHODS, dtype=pl.Categorical), pl.Series(AMOUNTS, dtype=pl.Float32)),
        (pl.Series(METHODS, dtype=pl.Enum(["card", "cash"])), pl.Series(AMOUNTS, dtype=pl.Object)),
        (pl.DataFrame({"method": METHODS, "amount": AMOUNTS}),),
        (pa.record_batch({"method": METHODS, "amount": AMOUNTS}),),
    ],
)
def test_every_container_gives_the_same_sketch(columns):
    assert updated(*columns).to_bytes() == updated(METHODS, AMOUNTS).to_bytes()


@pytest.mark.parametrize(
    "weights", [2, [2] * 6, np.full(6, 2.0), pd.Series([2] * 6), pa.array([2] * 6), pl.Series([2] * 6)]
)
def test_weights_come_in_any_container(weights):
    assert (
        updated(METHODS, AMOUNTS, weights=weights).to_bytes() == updated(METHODS * 2, AMOUNTS * 2).to_bytes()
    )


@pytest.mark.parametrize("name", sketches.NAMES)
def test_each_estimator_merges_copies_and_is_stored(name):
    sketch = IndependenceSketch(estimator=name, seed=3)
    sketch.update(METHODS, AMOUNTS)
    twin = copy.copy(sketch)
    twin.merge(IndependenceSketch.from_bytes(bytearray(sketch.to_bytes())))
    assert (sketch.count, twin.count, twin.k) == (6, 12, 2)
    assert isinstance(twin.estimate(), Estimate)
    assert twin.estimate().estimator == name
    assert twin.estimate().distance == pytest.approx(sketch.estimate().distance)


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([[*range(50), n, *range(50)] for n in range(2)], pl.List(pl.Int64)),
        ([["x" * 100 + end] for end in "ab"], pl.List(pl.String)),
        ([0.1, None], pl.Float32),
        ([[0.1], [None, 2.5]], pl.List(pl.Float32)),
        ([[0.1, 0.2], [0.3, 1]], pl.Array(pl.Float32, 2)),
        ([{"rate": 0.1, "tags": ["x"]}, None], pl.Struct({"rate": pl.Float32, "tags": pl.List(pl.String)})),
        ([datetime(2024, 3, 1, 0, 0, 1), None], pl.Datetime("ns")),
        ([timedelta(seconds=1.5), timedelta(days=-1)], pl.Duration("ns")),
        ([date(2024, 3, 1), None], pl.Date),
        ([time(14, 5), None], pl.Time),
        ([Decimal("12.50"), None], pl.Decimal(9, 2)),
        ([b"x", b"\xff"], pl.Binary),
        ([2**100, 1], pl.Int128),
        ([None, None], pl.Null),
    ],
    ids=lambda value: "" if isinstance(value, list) else str(value),
)
def test_a_polars_column_has_the_labels_of_its_plain_values(values, dtype):
    assert (
        updated(pl.Series(values, dtype=dtype), ["a", "b"]).to_bytes()
        == updated(values, ["a", "b"]).to_bytes()
    )


def test_memory_may_be_written_as_text():
    sketch = IndependenceSketch(memory="8KiB")
    sketch.update(np.arange(5000), np.arange(5000))
    assert 7000 < len(sketch.to_bytes()) <= 8192


def test_an_empty_batch_changes_nothing():
    assert updated([], [], weights=[]).to_bytes() == IndependenceSketch().to_bytes()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"k": 1}, "2 to 8 columns"),
        ({"k": 9}, "2 to 8 columns"),
        ({"k": ["a", "b"]}, "k must be a whole number"),
        ({"estimator": "exakt"}, "Did you mean 'exact'"),
        ({"memory": "lots"}, "not a size"),
        ({"memory": 100}, "from 4KiB to 1GiB"),
        ({"seed": -1}, "seed"),
        ({"epsilon": 0.1}, "sized by 'memory'"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        IndependenceSketch(**settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sketch: sketch.update(METHODS), "an argument of its own"),
        (lambda sketch: sketch.update(METHODS, AMOUNTS, AMOUNTS), "2 columns, not 3"),
        (lambda sketch: sketch.update("card", "web"), "not str"),
        (lambda sketch: sketch.update(METHODS, AMOUNTS[1:]), "one length, not 6, 5"),
        (lambda sketch: sketch.update(METHODS, AMOUNTS, weights=[1, 2]), "each of the 6 records"),
        (lambda sketch: sketch.update(METHODS, AMOUNTS, weights=0.5), "whole numbers"),
        (lambda sketch: sketch.update(METHODS, AMOUNTS, weights=AMOUNTS), "none missing"),
        (lambda sketch: sketch.update(METHODS, AMOUNTS, weights=np.nan), "none missing"),
        (lambda sketch: sketch.update(METHODS, AMOUNTS, weights=np.inf), "between"),
        (lambda sketch: sketch.merge(IndependenceSketch(seed=1)), "differ in seed: 0 and 1"),
        (lambda sketch: sketch.merge(IndependenceSketch(memory="2MiB")), "differ in memory"),
        (lambda sketch: sketch.merge(IndependenceSketch(estimator="l2")), "'l2' into 'sketch'"),
        (lambda sketch: sketch.merge(sketch.to_bytes()), "not bytes"),
        (lambda sketch: sketch.from_bytes("sketch.bin"), "not str"),
    ],
)
def test_a_wrong_call_is_named_and_changes_nothing(call, message):
    sketch = updated(METHODS, AMOUNTS)
    with pytest.raises(InputError, match=message):
        call(sketch)
    assert sketch.to_bytes() == updated(METHODS, AMOUNTS).to_bytes()


def test_the_package_imports_nothing_heavy_until_used():
    script = "import sys, indep_agent; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
    assert all(hasattr(indep_agent, name) for name in dir(indep_agent))
    assert not hasattr(indep_agent, "Sketch")
