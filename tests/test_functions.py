"""`scan`, `compare` and `discover` as Python functions: their tables, their results and their errors."""

import json
import subprocess
import sys
from html.parser import HTMLParser

import msgspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import indep_agent
from indep_agent import InputError, compare, discover, scan
from tests.support import everyday
from tests.support.command import ROOT, records_of

ROWS = everyday.payments(days=1, per_hour=100)
PAIR = ["country", "acquirer"]


def test_every_kind_of_table_gives_the_same_records(tmp_path):
    ROWS.to_parquet(file := tmp_path / "rows.parquet")
    categories = ROWS.astype({"country": "category"})
    tables = [file, str(file), ROWS, categories.set_index("t"), pl.from_pandas(categories), pa.table(ROWS)]
    tables.append(pa.table(ROWS).to_reader(100))
    results = [scan(table, PAIR, time="t", window="6h").estimates for table in tables]
    assert len(results[0]) == 4 and all(each == results[0] for each in results)
    assert all(not compare(file, table).incidents for table in tables[3:5])


@pytest.mark.slow
def test_they_give_what_the_commands_print(tmp_path):
    ROWS.to_parquet(file := tmp_path / "rows.parquet")
    scanned = scan(ROWS, [PAIR, ["tier", "method"]]).estimates
    printed = records_of("scan", file, "--columns", ",".join(PAIR), "--columns", "tier,method")
    assert json.loads(msgspec.json.encode(list(scanned))) == printed
    assert json.loads(msgspec.json.encode(list(discover(ROWS)))) == records_of("discover", file)


def test_given_unit_and_target_are_passed_on():
    rows = ROWS.assign(user=ROWS.index // 3)
    result = scan(rows, PAIR, "currency", "user")
    (estimate,) = result.estimates
    assert (estimate.given, estimate.unit) == (
        "currency",
        "user",
    ) and "given currency" in result._repr_html_()
    found = discover(rows, columns=["country", "tier"], target="acquirer", given="currency", unit="user")
    assert {each.columns[0]: each.distance for each in found}["country"] == pytest.approx(estimate.distance)


def test_columns_that_arrow_cannot_take_as_they_are():
    rows = pd.DataFrame({0: [1, "a", None, 2.5] * 50, 1: pd.cut(np.arange(200) % 4, [-1, 1, 3])})
    (estimate,) = scan(rows.sample(frac=1, random_state=0), [0, 1]).estimates
    assert estimate.distance == 0.5
    assert {("a", "(-1, 1]"), (None, "(1, 3]")} <= {cell.values for cell in estimate.top_cells}


def test_results_turn_into_data_frames():
    broken = compare(ROWS, ROWS.assign(tier=None))
    results = [scan(ROWS, PAIR), broken, broken.estimates, broken.alerts, discover(ROWS), compare(ROWS, ROWS)]
    for result, (column, rows) in zip(
        results,
        [("excess", 1), ("message", 1), ("fields", 1), ("kind", 1), ("excess", 28), ("message", 0)],
        strict=True,
    ):
        assert [len(f[column]) for f in (result.to_pandas(), result.to_polars(), result.to_arrow())] == [
            rows
        ] * 3
    assert "tier is missing in all records" in repr(broken)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_users_text_stays_text_in_a_notebook():
    name, value = "<img src=x>", "<script>alert(1)</script>"
    rows = ROWS.rename(columns={"currency": name})
    broken = compare(rows, rows.assign(**{name: value}))
    for result in (broken, broken.incidents, scan(rows, [name, "country"]), discover(rows)):
        page = Page(result._repr_html_())
        assert name in page.text and "table" in page.tags and not page.tags & {"img", "script"}
    assert value in Page(broken._repr_html_()).text


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: scan(ROWS), "Say what to measure"),
        (lambda: scan(ROWS, "country"), "a list of names"),
        (lambda: scan(ROWS, ["country", "aquirer"]), "the table has no column 'aquirer'"),
        (lambda: scan(ROWS, PAIR, window="1h"), "go together"),
        (lambda: scan(ROWS, PAIR, topology="t.yaml"), "'columns' cannot go with 'topology'"),
        (lambda: scan(ROWS.country, PAIR), "not Series"),
        (lambda: discover(pl.LazyFrame({"a": [1]})), "collect"),
        (lambda: compare(ROWS, "nowhere.csv"), "Cannot read nowhere.csv"),
        (lambda: compare(ROWS, ROWS, []), "at least one column"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_they_need_neither_pandas_nor_kafka(tmp_path):
    ROWS.to_csv(file := tmp_path / "rows.csv", index=False)
    script = f"""
import sys

class Without:
    def find_spec(name, *_):
        if name in ("pandas", "polars", "confluent_kafka", "faust", "aiokafka"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Without)
from indep_agent import compare, discover, scan

file = {str(file)!r}
assert scan(file, {PAIR}).estimates and discover(file) and compare(file, file)._repr_html_()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_manual_names_the_whole_api():
    manual = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in indep_agent.__all__ if f"`{name}`" not in manual] == []
