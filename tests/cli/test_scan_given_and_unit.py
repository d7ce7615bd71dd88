"""`--given` and `--unit`, and the same keys in a topology, as `scan` runs them."""

import json

import numpy as np
import pandas as pd
import pytest

from indep_agent import scanning
from indep_agent.errors import InputError
from indep_agent.schema import validate
from indep_agent.topology import Plan
from tests.support.command import run_command
from tests.support.strata import Records, in_units


def plan_of(keys=None, **monitor):
    return validate(Plan, {"monitors": {"m": {"columns": ["a", "b"], **monitor}}, **(keys or {})}, "plan")


def scanned(tmp_path, rows, plan):
    rows.to_parquet(file := tmp_path / "rows.parquet")
    return scanning.scan(scanning.FileTable([file]), plan)


def frame_of(records):
    return pd.DataFrame(
        {**dict(zip("abc", records.columns, strict=False)), "s": records.strata, "u": records.units}
    )


def test_scan_prints_the_rate_of_a_small_minority(tmp_path):
    lines = ["group,passed,label,n", "big,1,1,7760", "big,0,1,1940", "small,1,1,147", "small,0,1,153"]
    (file := tmp_path / "model.csv").write_text("\n".join([*lines, "big,0,0,970", "small,0,0,30"]))
    done = run_command("scan", file, "--columns", "group,passed", "--given", "label", "--weight", "n")
    rate = 'where label="1", passed is "1" for 49% of the 300 records with group="small", against 80%'
    assert rate in done.stdout and "given label: p-value" in done.stdout


def test_both_go_with_weights_segments_a_filter_sliding_windows_and_three_columns(tmp_path):
    random = np.random.default_rng(0)
    rows = frame_of(in_units(random, 500, "lognormal", (2, 3, 2), tie=0.3, strata=6))
    rows = rows.assign(**{name: random.integers(1, 4, len(rows)) for name in ("t", "w", "shop", "kind")})
    monitor = {"columns": list("abc"), "given": "s", "unit": "u", "by": "shop", "where": {"kind": [1, 2]}}
    plan = plan_of({"time": {"field": "t", "format": "s"}, "weight": "w"}, window="2s", slide="1s", **monitor)
    estimates = scanned(tmp_path, rows, plan).estimates
    assert len(estimates) == 3 * 4
    for record in estimates:
        end = pd.Timestamp(record.window_end).timestamp()
        own = rows[(rows.shop == int(record.segment)) & (rows.kind < 3) & rows.t.between(end - 2, end - 1)]
        own = own.loc[own.index.repeat(own.w)]
        records = Records([own[name].to_numpy() for name in "abc"], own.s.to_numpy(), own.u.to_numpy())
        assert record.distance == pytest.approx(records.brute_force_distance())
        assert record.p_value == records.adjusted().estimate.p_value


def test_the_deletes_of_a_change_stream_leave_the_figures_of_the_table(tmp_path):
    rows = frame_of(in_units(np.random.default_rng(0), 100, "equal", tie=0.5, strata=3))
    events = [{"op": "c", "before": None, "after": row} for row in rows.to_dict("records")]
    events += [{"op": "d", "before": row, "after": None} for row in rows[:300].to_dict("records")]
    (file := tmp_path / "changes.jsonl").write_text("\n".join(map(json.dumps, events)))
    plan = plan_of({"format": {"type": "json", "envelope": "debezium"}}, given="s", unit="u")
    (streamed,) = scanning.scan(scanning.FileTable([file]), plan).estimates
    (left,) = scanned(tmp_path, rows[300:], plan_of(given="s", unit="u")).estimates
    assert streamed == left and left.count == 700


def test_given_takes_bins_and_learned_quantiles(tmp_path):
    random = np.random.default_rng(0)
    age = random.permutation(1000)
    rows = pd.DataFrame(
        {"age": age, **{name: random.random(1000) < np.where(age < 499, 0.1, 0.9) for name in "ab"}}
    )
    for bins in ([499], {"quantiles": 2}):
        (record,) = scanned(tmp_path, rows, plan_of(given={"field": "age", "bins": bins})).estimates
        assert record.p_value > 0.05 and sorted(each.count for each in record.strata) == [499, 501]


def test_records_without_a_unit_count_as_one_unit_unless_they_are_dropped(tmp_path):
    rows = frame_of(in_units(np.random.default_rng(0), 100, "equal"))
    rows.u = rows.u.mask(rows.index < 400)
    (kept,) = scanned(tmp_path, rows, plan_of(unit="u")).estimates
    assert kept.count == 1000 and "missing in 40%" in kept.warnings[0]
    (dropped,) = scanned(tmp_path, rows, plan_of(unit="u", missing="drop")).estimates
    assert (dropped.count, dropped.warnings) == (600, ())


def test_a_filter_that_leaves_nothing_gives_no_figures(tmp_path):
    rows = frame_of(in_units(np.random.default_rng(0), 10, "equal", strata=2))
    (record,) = scanned(tmp_path, rows, plan_of(given="s", unit="u", where={"a": 7})).estimates
    assert (record.count, record.distance, record.given, record.unit) == (0, None, "s", "u")


@pytest.mark.parametrize(
    ("monitor", "cause"),
    [
        ({"fields": "all", "unit": "u"}, "a monitor with 'fields' cannot have 'unit'"),
        ({"fields": ["a", "b"], "given": "s"}, "a monitor with 'fields' cannot have 'given'"),
        ({"columns": ["a", "b"], "given": "s", "estimator": "l2"}, "keeps no cells"),
        ({"columns": list("abcdefg"), "given": "s", "unit": "u"}, "up to 6 columns, not 7"),
        ({"columns": ["a", "b"], "given": "a"}, "both 'given' and one of the columns"),
        ({"columns": ["a", "b"], "unit": "u", "by": "u"}, "both the 'unit' and"),
    ],
)
def test_what_cannot_work_is_refused(monitor, cause):
    with pytest.raises(InputError, match=cause):
        validate(Plan, {"monitors": {"m": monitor}}, "plan")


def test_each_key_gives_the_monitor_another_fingerprint():
    plans = [plan_of(), plan_of(given="s"), plan_of(unit="s"), plan_of(given="s", unit="u")]
    assert len({plan.fingerprint("m") for plan in plans}) == 4


def unit_warnings(tmp_path, rows, **monitor):
    (record,) = scanned(tmp_path, pd.DataFrame(rows), plan_of(**monitor)).estimates
    return [warning for warning in record.warnings if "--unit" in warning]


@pytest.mark.parametrize(("name", "tie"), [("userId", 0), ("who", 0), ("user_id", 0.15)])
def test_records_that_come_in_units_are_warned_of_in_any_order(tmp_path, name, tie):
    rows = frame_of(in_units(np.random.default_rng(0), 400, "lognormal", tie=tie)).sample(
        frac=1, random_state=0
    )
    rows = rows.rename(columns={"u": name})
    (warning,) = unit_warnings(tmp_path, rows, where={"a": [0, 1]})
    assert warning.startswith(f"Records with the same {name} are alike")
    assert unit_warnings(tmp_path, rows, unit=name) == []


@pytest.mark.parametrize("seed", range(8))
def test_independent_records_are_not_warned_of(tmp_path, seed):
    random = np.random.default_rng(seed)
    user, town = random.zipf(1.3, 3000), random.integers(0, 200, 3000)
    others = {"user_id": user, "event_id": np.arange(3000), "town": town}
    free = random.integers(0, 2, 3000)
    # An arm for each user and an outcome for each record; and a country for each town, with its currency.
    assert unit_warnings(tmp_path, {"a": user % 2, "b": free, **others}) == []
    assert unit_warnings(tmp_path, {"a": town % 5, "b": town % 5 // 2 + free, **others}) == []
