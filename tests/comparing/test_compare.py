"""`compare` on generated and real data: what it must find, and what it must pass over."""

import json
import os
import threading

import numpy as np
import pandas as pd
import pytest

from indep_agent import InputError, compare
from tests.support import everyday, real_data
from tests.support.command import refusal, run_command
from tests.support.everyday import FAULTS

ROWS = everyday.payments(days=1, per_hour=250).drop(columns="t")
BEFORE, AFTER = ROWS[:4000], ROWS[4000:].reset_index(drop=True)


def causes(*arguments):
    return [incident.columns[0] for incident in compare(*arguments).incidents]


@pytest.mark.parametrize("name", [name for name, fault in FAULTS.items() if fault.column])
def test_one_fault_is_one_incident_that_names_it(name):
    (incident,) = compare(BEFORE, FAULTS[name].change(AFTER)).to_arrow().to_pylist()
    assert FAULTS[name].is_told_by(incident), incident
    assert "since" not in incident["message"] and incident["affected"] > 100


def test_several_faults_are_several_incidents():
    current = AFTER.assign(amount=AFTER.amount * 100, channel="app").drop(columns="method")
    for name in ("bad_join", "null_everywhere"):
        current = FAULTS[name].change(current)
    incidents = compare(BEFORE, current).incidents
    assert sorted(each.columns[0] for each in incidents) == [
        "acquirer",
        "amount",
        "channel",
        "method",
        "tier",
    ]
    assert len({each.id for each in incidents}) == 5


@pytest.mark.parametrize(
    ("name", "seed", "share"),
    [
        ("datasets/USArrests", 25, 0.5),
        ("DAAG/hotspots", 1019, 0.5),
        ("bakeoff/results_raw", 146, 0.5),
        ("Ecdat/SumHes", 114, 0.5),
        ("wooldridge/ncaa_rpi", 312, 0.5),
        ("plm/SumHes", 185, 0.9),
        ("openintro/nba_players_19", 67, 0.1),
    ],
)
def test_random_parts_of_real_tables_are_alike(name, seed, share):
    """These have ties by luck, or labels on the edge of being rare."""
    rows = real_data.rdataset(name).sample(frac=1, random_state=seed)
    before, after = rows[: int(share * len(rows))], rows[int(share * len(rows)) :]
    assert causes(before, after) == causes(after, before) == []


def test_numbers_that_go_on_from_the_reference_are_a_finding_unless_they_count():
    celsius = pd.DataFrame(np.random.default_rng(0).uniform(10, 30, (1000, 12)))
    assert causes(celsius[:500], celsius[500:] * ([1] * 11 + [3])) == ["column_11"]
    orders = pd.DataFrame({"order": np.arange(2000) // 3, "cents": np.sort(ROWS.amount[:2000]) * 100})
    assert causes(orders, orders + np.array([10**5, 10**5])) == ["cents"]
    shuffled = pd.DataFrame({"n": np.random.default_rng(0).permutation(2000) * 7})
    assert (
        causes(shuffled, shuffled + 10**6)
        == causes(orders[:40:3][["order"]], orders[-40::3][["order"]])
        == []
    )


@pytest.mark.parametrize(("before", "after"), [(60, 15), (15, 60), (400, 12), (1, 1), (30, 2000)])
def test_samples_of_unequal_size_are_alike(before, after):
    assert causes(ROWS[:before], ROWS[-after:]) == []


def numbered(rows, first):
    """With the kinds of column that no two batches share."""
    numbers = np.arange(first, first + len(rows))
    times = everyday.START + pd.to_timedelta(numbers * 10, unit="min")
    return rows.assign(
        t=times,
        due=(times + pd.Timedelta("3D")).date,
        month=times.month,
        row=numbers,
        basket=[f"b{number // 10}" for number in numbers],
        user_id=np.random.default_rng(first).integers(first, first + 300, len(rows)),
        total=numbers * 1.5 + 0.25,
    )


def test_times_ids_and_counters_are_findings_only_if_they_go_missing():
    before, after = numbered(BEFORE, 0), numbered(AFTER, 50_000)
    assert causes(before, after) == []
    assert causes(before, after.drop(columns="t")) == []
    assert causes(before.sample(frac=1, random_state=0), after) == []
    assert causes(BEFORE, after[[*AFTER, "t"]]) == []
    assert causes(before[[*BEFORE, "row", "user_id"]], after[[*BEFORE, "row", "user_id"]]) == []
    assert sorted(causes(before, after.assign(row=None).drop(columns="basket"))) == ["basket", "row"]


def test_a_reference_with_a_time_teaches_its_usual_movement():
    random, days = np.random.default_rng(0), np.repeat(np.arange(41), 500)
    wet = np.append(random.uniform(0.1, 0.7, 40), 0.7)[days]
    rows = pd.DataFrame({"t": everyday.START + pd.to_timedelta(days, unit="D")})
    rows["road"] = np.where(random.random(len(days)) < wet, "wet", "dry")
    rows["lane"] = random.choice(["left", "right", "bus"], len(days))
    before, after = rows[days < 40], rows[days == 40]
    assert causes(before.drop(columns="t"), after) == ["road"]
    assert causes(before, after) == []
    assert causes(before, after.assign(lane=after.lane.replace("bus", "left"))) == ["lane"]


def test_formats_need_not_agree(tmp_path):
    def typed(rows):
        return rows.assign(
            zip=(rows.amount // 10).astype(int).astype(str), paid=rows.amount > 20, t=everyday.START
        )

    typed(BEFORE).sample(frac=1, random_state=0).to_parquet(parquet := tmp_path / "a.parquet")
    typed(AFTER).to_csv(csv := tmp_path / "b.csv.gz", index=False)
    typed(AFTER).to_json(lines := tmp_path / "b.jsonl", orient="records", lines=True, date_format="iso")
    assert [causes(*pair) for pair in [(parquet, csv), (csv, parquet), (parquet, lines), (csv, lines)]] == [
        []
    ] * 4
    wrapped = (
        f'{{"schema":{{"type":"struct"}},"payload":{line}}}' for line in lines.read_text().splitlines()
    )
    (dump := tmp_path / "dump.jsonl").write_text("\n".join(wrapped))
    assert causes(parquet, dump) == causes(dump, parquet) == []
    assert causes(csv, typed(BEFORE).assign(zip="1")) == ["zip"]
    # Between two tables that both have types, a type is compared too.
    assert causes(parquet, typed(AFTER).astype({"zip": int})) == ["zip"]


def test_only_the_named_columns_are_compared_and_one_may_be_lost():
    current = AFTER.assign(amount=0).drop(columns="tier")
    assert causes(BEFORE, current, ["country", "currency"]) == []
    assert (
        causes(BEFORE, current, ["country", "tier"])
        == causes(current, BEFORE, ["country", "tier"])
        == ["tier"]
    )
    with pytest.raises(InputError, match=r"no column 'contry'\. Did you mean 'country'"):
        compare(BEFORE, current, ["contry", "tier"])


def test_an_empty_table_is_an_error_and_not_a_pass():
    with pytest.raises(InputError, match="the current table has no records"):
        compare(BEFORE, AFTER[:0])
    with pytest.raises(InputError, match="the reference has no records"):
        compare(BEFORE[:0], AFTER)
    with pytest.raises(InputError, match="no column with values"):
        compare(BEFORE.assign(tier=None), AFTER.assign(tier=None), ["tier"])


@pytest.mark.slow
def test_the_command_is_a_gate(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[BEFORE.to_csv(index=False)], daemon=True).start()
    alike = run_command("compare", pipe, "-", input=AFTER.to_csv(index=False))
    assert (alike.returncode, alike.stdout.split(" in ")[0]) == (0, "No incidents"), alike.stderr

    BEFORE.to_parquet(before := tmp_path / "before.parquet")
    AFTER.assign(tier="</script>\x1b[2J").to_parquet(after := tmp_path / "after.parquet")
    found = run_command("compare", before, after, "--json", "--html", report := tmp_path / "report.html")
    assert (found.returncode, [json.loads(line)["columns"] for line in found.stdout.splitlines()]) == (
        1,
        [["tier"]],
    )
    assert "\\u003c/script>" in report.read_text()
    assert "is an input" in refusal("compare", before, after, "--html", after)
