import json
import os

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from indep_agent.topology import load_topology
from tests.support.command import records_of, refusal, run_command


def write(path, columns):
    pyarrow.csv.write_csv(pa.table(columns), path)
    return path


@pytest.fixture
def orders(tmp_path):
    random, count = np.random.default_rng(0), 6000
    country = random.integers(0, 4, count)
    columns = {
        "id": [f"order-{at}" for at in range(count)],
        "row": np.arange(count),
        "created_at": 1_700_000_000 + 3 * np.arange(count) // 5,
        "shop": ["main"] * count,
        "country": np.array(["NO", "DE", "FR", "US"])[country],
        "currency": np.array(["NOK", "EUR", "EUR", "USD"])[country],
        "amount": random.lognormal(country == 0),
        "[red]coupon": random.integers(0, 1500, count).astype(str).astype(object) + "c",
    }
    return write(tmp_path / "orders 2024.csv", columns)


def test_order_3_finds_three_columns_tied_only_by_parity_among_twelve(tmp_path):
    random = np.random.default_rng(0)
    columns = {f"c{at}": random.integers(0, size, 5000) for at, size in enumerate([2, 3, 4, 6, 10, 30] * 2)}
    columns["c6"] = (columns["c2"] + columns["c9"]) % 2
    findings = records_of("discover", write(tmp_path / "parity.csv", columns), "--order", 3)
    assert [each["columns"] for each in findings if each["beyond_pairs"]] == [["c2", "c6", "c9"]]
    assert findings[0]["beyond_pairs"] > 0.45
    assert len(findings) == 67
    assert findings[1]["excess"] < 0.03


def test_pairs_are_ranked_by_excess_so_a_wide_column_does_not_lead(orders):
    findings = records_of("discover", orders)
    assert findings[0]["columns"] == ["country", "currency"]
    assert [each["excess"] for each in findings] == sorted(
        (each["excess"] for each in findings), reverse=True
    )
    assert {name for each in findings[:3] for name in each["columns"]} == {"country", "currency", "amount"}
    assert max(each["distance"] for each in findings[3:]) > findings[1]["distance"]
    assert len(findings[1]["bins"]["amount"]) == 7


def test_the_table_says_what_was_left_out_and_scan_runs_the_written_topology(orders, tmp_path):
    written = tmp_path / "orders.yaml"
    done = run_command("discover", orders, "--write", written, "--top", 5)
    assert "Left out: id (unique), row (a row number), created_at (a time), shop (constant)." in done.stderr
    assert "[red]coupon" in done.stdout
    topology = load_topology(written)
    assert (topology.name, topology.time.field) == ("orders-2024", "created_at")
    (monitor,) = topology.monitors.values()
    assert (monitor.watches_all_fields, monitor.window) == (True, 3_600_000)
    assert (monitor.unique, monitor.excepted) == ("id", ("row",))
    assert sum(each["count"] for each in records_of("scan", orders, "--topology", written)) == 6000


def test_mistakes_are_named_and_no_file_is_overwritten(orders, tmp_path):
    before = orders.read_bytes()
    assert "already exists" in refusal("discover", orders, "--write", orders)
    assert orders.read_bytes() == before
    assert "Did you mean 'country'" in refusal("discover", orders, "--columns", "contry,amount")
    assert "either a FILE or --topic" in refusal("discover")
    assert "--since goes with --topic" in refusal("discover", orders, "--since", "7d")
    assert "not numbers" in refusal("discover", orders, "--measurements", "country")
    assert "nothing to compare" in refusal("discover", orders, "--columns", "shop,amount")
    wide = write(tmp_path / "wide.csv", {f"c{at}": [1, 2] for at in range(80)})
    assert "--columns" in refusal("discover", wide, "--order", 3)


def test_postcodes_are_compared_as_codes(tmp_path):
    code = np.random.default_rng(1).integers(600, size=30_000)
    file = write(tmp_path / "f.csv", {"plz": [f"{501 + 7 * each:05}" for each in code], "region": code % 7})
    assert records_of("discover", file)[0]["excess"] > 0.7
    assert records_of("discover", file, "--measurements", "plz")[0]["excess"] < 0.05


def test_a_field_that_first_appears_late_is_seen_and_day_first_dates_are_settled(tmp_path):
    rows = [{"on": f"{1 + at // 400:02}/03/2024", "a": at % 2} for at in range(6000)]
    file, topology = tmp_path / "f.jsonl", tmp_path / "t.yaml"
    file.write_text(
        "\n".join(json.dumps(row | {"b": row["a"]} if at > 5500 else row) for at, row in enumerate(rows))
    )
    assert [each["columns"] for each in records_of("discover", file, "--write", topology)] == [["a", "b"]]
    assert load_topology(topology).time.format == "dmy"


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_a_column_that_every_monitor_would_reject_is_left_out(tmp_path, suffix):
    rows = [{"a": at % 2, "b": at % 4, "body": "xy"[at % 2] * 9_000} for at in range(40)]
    file = write(tmp_path / f"f.{suffix}", pa.Table.from_pylist(rows))
    if suffix == "jsonl":
        file.write_text("\n".join(map(json.dumps, rows)))
    done = run_command("discover", file, "--json")
    assert "too long for a category: body." in done.stderr
    assert json.loads(done.stdout)["columns"] == ["a", "b"]


@pytest.mark.parametrize("hash_seed", "123")
def test_columns_keep_the_files_order(tmp_path, hash_seed):
    rows = [{"z": at % 2, "y": 0, "m": at % 2, "b": 0, "a": at % 2, "k": 0} for at in range(200)]
    file = tmp_path / "f.jsonl"
    file.write_text("\n".join(map(json.dumps, rows)))
    done = run_command("discover", file, "--json", env=os.environ | {"PYTHONHASHSEED": hash_seed})
    assert "Left out: y (constant), b (constant), k (constant)." in done.stderr
    assert json.loads(done.stdout.splitlines()[0])["columns"] == ["z", "m"]
