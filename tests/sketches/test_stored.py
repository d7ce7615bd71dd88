"""Stored sketches. The fixtures were written by `build`, and must open in every later release."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from indep_agent import sketches
from indep_agent.errors import StoredFormatError
from indep_agent.sketches import envelope
from indep_agent.units import KIB
from tests.support.sketching import add_rows, labelled_cells, sketch_of
from tests.support.workloads import true_distance

FIXTURES = Path(__file__).parents[1] / "fixtures" / "sketches"
CELLS = {("card", "web"): 3, ("card", None): 70_000, ("bar", "Zürich"): 200}
ROWS = np.arange(20_000)
CODES = [ROWS * ROWS % 1009, (ROWS * ROWS % 1009 + ROWS % 3) % 7]


def build(name):
    if name == "sampled":
        return sketch_of(CODES, memory=4 * KIB, seed=7)
    return add_rows(sketches.create(name, 2), list(CELLS), np.array(list(CELLS.values())))


def fixture(name):
    return (FIXTURES / f"{name}-v1.bin").read_bytes()


@pytest.mark.parametrize("name", ["sketch", "exact"])
def test_a_whole_table_in_format_1_opens_and_goes_on(name):
    sketch = sketches.load(fixture(name))
    assert sketch.name == name
    assert labelled_cells(sketch.table()) == CELLS
    sketch.merge(build(name))
    assert labelled_cells(sketch.table()) == {cell: 2 * count for cell, count in CELLS.items()}


def test_a_sample_in_format_1_opens_with_the_same_draws():
    sketch = sketches.load(fixture("sampled"))
    estimate, table = sketch.estimate(), sketch.table()
    assert (estimate.count, estimate.exact, estimate.state_bytes) == (20_000, False, len(fixture("sampled")))
    assert estimate.lower <= true_distance(CODES) <= estimate.upper < estimate.lower + 0.3
    # Under other draws than those that chose them, few of the stored cells would count as sampled.
    assert np.sum(table.counts / table.inclusion) == pytest.approx(20_000, rel=0.25)


def test_another_process_writes_the_same_bytes():
    script = (
        "from tests.sketches.test_stored import build, sketches; print(sketches.dump(build('sampled')).hex())"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script],
        cwd=FIXTURES.parents[2],
        env={**os.environ, "PYTHONHASHSEED": "99"},
        text=True,
    )
    assert bytes.fromhex(output) == sketches.dump(build("sampled"))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "not a stored sketch"),
        (lambda data: b"PK" + data, "not a stored sketch"),
        (lambda data: data[:10], "cut short"),
        (lambda data: data[:-1], "checksum"),
        (lambda data: data[:4] + b"\x02" + data[5:], "format version 2.*Upgrade"),
        (lambda data: envelope.seal("future", b""), "'future' is unknown"),
        (lambda data: envelope.seal("sketch", b"\x02"), "damaged"),
        (lambda data: envelope.seal("sketch", envelope.unseal(data)[1][:-3]), "cut short"),
        (lambda data: envelope.seal("sketch", envelope.unseal(data)[1] + b"\0"), "left over"),
    ],
)
def test_damage_is_named(damage, message):
    with pytest.raises(StoredFormatError, match=message):
        sketches.load(damage(fixture("sketch")))
