import numpy as np
import pytest

from indep_agent.data.values import to_column
from indep_agent.discovery.ranking import rank


def triples(**columns):
    findings = rank({name: to_column(values) for name, values in columns.items()}, {}, 3)
    return [finding for finding in findings if len(finding.columns) == 3]


@pytest.mark.parametrize("values", [2, 8, 24, 200])
@pytest.mark.parametrize("count", [150, 2000, 50_000])
def test_independent_columns_copies_and_chains_are_explained_by_their_pairs(values, count):
    random = np.random.default_rng(values)

    def noisy_copy(column):
        return np.where(random.random(count) < 0.7, column, random.integers(0, values, count))

    first, free, other = random.integers(0, values, (3, count))
    second = noisy_copy(first)
    assert not triples(
        first=first, copy=first, second=second, third=noisy_copy(second), free=free, other=other
    )


@pytest.mark.parametrize(("values", "count"), [(2, 200), (10, 5000), (40, 200_000)])
def test_parity_is_found_whatever_the_number_of_values(values, count):
    a, b, half = np.random.default_rng(0).integers(0, values, (3, count))
    (finding,) = triples(a=a, b=b, c=half // 2 * 2 + (a + b) % 2)
    assert finding.beyond_pairs > 0.25
