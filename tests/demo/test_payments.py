import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency, ks_2samp

from indep_agent.demo import payments


@pytest.mark.parametrize("seed", range(3))
def test_the_incident_changes_relations_and_no_field_alone(seed):
    random, times = np.random.default_rng(seed), np.zeros(20_000, np.int64)
    healthy, broken = (
        pd.DataFrame(map(json.loads, payments.generate(random, times, incident=incident)))
        for incident in (False, True)
    )

    def p_same(*fields):
        counts = [frame.value_counts(list(fields)) for frame in (healthy, broken)]
        return chi2_contingency(pd.concat(counts, axis=1).fillna(0)).pvalue

    assert ks_2samp(healthy.amount, broken.amount).pvalue > 0.001
    for field in ("country", "currency", "acquirer", "method", "status", "category", "device"):
        assert p_same(field) > 0.001
    assert p_same("country", "acquirer") < 1e-9
    assert p_same("method", "status") < 1e-9


def test_the_bad_release_loses_the_category_of_one_version_and_nothing_else():
    healthy, broken = (
        pd.DataFrame(
            map(
                json.loads,
                payments.generate(
                    np.random.default_rng(0), np.zeros(500, np.int64), incident=False, bad_release=bad
                ),
            )
        )
        for bad in (False, True)
    )
    assert broken.category.isna().equals(broken.app_version == "7.4.0")
    assert broken.drop(columns="category").equals(healthy.drop(columns="category"))


@pytest.mark.parametrize("cycle", [20, 30, 45, 60])
def test_both_faults_fit_a_cycle_with_healthy_windows_around_them(cycle):
    release, routing = payments.fault_spans(cycle)
    assert 4 <= release.start < release.stop <= routing.start - 4 < routing.stop - 4 < cycle - 4
