"""`discover --target`, with `--given` and `--unit`."""

import numpy as np
import pandas as pd
import pytest

from indep_agent.discovery import Choices, discover
from indep_agent.discovery.ranking import rank
from indep_agent.errors import InputError
from indep_agent.scanning import FileTable
from tests.support.command import run_command
from tests.support.strata import Records, column_of


def table_of(tmp_path, columns):
    pd.DataFrame(columns).to_parquet(file := tmp_path / "rows.parquet")
    return FileTable([file])


def tied(discovery):
    return [each.columns[0] for each in discovery.findings if each.is_beyond_chance]


def experiment(seed, users=400):
    """Each user has an arm and six attributes, and sends about 20 events. Only `plan` sways the arm."""
    random = np.random.default_rng(seed)
    of_users = {f"trait{at}": random.integers(0, 3, users) for at in range(5)}
    of_users["plan"] = random.integers(0, 2, users)
    of_users["arm"] = (random.random(users) < 0.25 + 0.5 * of_users["plan"]).astype(int)
    user = random.integers(0, users, 20 * users)
    return {"user": user, **{name: values[user] for name, values in of_users.items()}}


def test_many_untied_columns_give_false_findings_only_by_their_plain_p_values():
    plain = adjusted = 0
    for seed in range(20):
        columns = np.random.default_rng(seed).integers(0, 3, (31, 300))
        findings = rank({f"c{at}": column_of(each) for at, each in enumerate(columns)}, {}, 2, target="c0")
        plain += any(each.p_value < 0.05 for each in findings)
        adjusted += any(each.is_beyond_chance for each in findings)
        by_p = sorted(findings, key=lambda each: each.p_value)
        holm = [min(max((30 - j) * by_p[j].p_value for j in range(at + 1)), 1) for at in range(30)]
        assert [each.adjusted_p_value for each in by_p] == pytest.approx(holm)
    assert plain >= 10 and adjusted <= 3


def test_given_leaves_only_the_tie_that_it_does_not_explain_and_a_leak_comes_first(tmp_path):
    random = np.random.default_rng(0)
    age, drug = random.integers(0, 2, (2, 4000))
    cured = (random.random(4000) < 0.2 + 0.4 * age + 0.15 * drug).astype(int)
    grey = (random.random(4000) < 0.1 + 0.8 * age).astype(int)
    table = table_of(tmp_path, {"cured": cured, "age": age, "drug": drug, "grey": grey, "leak": 1 - cured})
    assert tied(discover(table, Choices(target="cured"))) == ["leak", "age", "grey", "drug"]
    found = discover(table, Choices(target="cured", given="age", columns=["drug", "grey"]))
    assert [each.columns for each in found.findings] == [("drug", "cured"), ("grey", "cured")]
    assert tied(found) == ["drug"]
    assert found.findings[0].distance == pytest.approx(Records([drug, cured], age).brute_force_distance())


def test_an_experiment_needs_its_unit_and_is_told_so(tmp_path):
    table = table_of(tmp_path, experiment(0))
    unaware = discover(table, Choices(target="arm"))
    assert len(tied(unaware)) >= 4 and any("--unit user" in note for note in unaware.survey.notes())
    done = run_command("discover", *table.paths, "--target", "arm", "--unit", "user")
    assert done.stdout.splitlines()[2].split()[:2] == ["plan,", "arm"]
    assert "Tied to arm beyond chance: 1 of 6 columns" in done.stdout and "user" not in done.stderr


def test_a_target_is_ranked_against_more_columns_than_all_pairs_could_be(tmp_path):
    columns = {f"c{at}": each for at, each in enumerate(np.random.default_rng(0).integers(0, 2, (330, 60)))}
    assert tied(discover(table_of(tmp_path, columns | {"y": columns["c7"]}), Choices(target="y"))) == ["c7"]


@pytest.mark.parametrize(
    ("choices", "order", "cause"),
    [
        ({"target": "amr"}, 2, "no column 'amr'.*arm"),
        ({"unit": "usr"}, 2, "no column 'usr'"),
        ({"target": "same"}, 2, "no ties to rank: it is constant"),
        ({"target": "arm", "given": "arm"}, 2, "cannot be the target and also"),
        ({"target": "arm"}, 3, "--order 3 cannot go"),
    ],
)
def test_what_cannot_be_ranked_is_refused(tmp_path, choices, order, cause):
    with pytest.raises(InputError, match=cause):
        discover(table_of(tmp_path, experiment(0, 20) | {"same": 1}), Choices(**choices), order)
