"""Linear sketches from Braverman and Ostrovsky, "Measuring Independence of Datasets".

Read `estimators` (the three that users choose from) and `linear` (what they share). For the paper's whole
algorithm go on to `implicit` (its tensors), `product_sketch` and `cauchy_sketch`, `tournament`, `cover`,
`layers` and `reduction`. `l2_sketch` stands alone. `median`, `sizing` and `shape` set the runs and their
size, and `cells`, `counters`, `hashing` and `variables` are the parts that all are built from.

docs/method/paper.md maps each of the paper's constructions to its module, and lists the departures.
"""

from indep_agent.errors import InputError
from indep_agent.sketches.paper.estimators import L2Estimator, ProductEstimator, TournamentEstimator
from indep_agent.sketches.paper.linear import LinearEstimator

ESTIMATORS: dict[str, type[LinearEstimator]] = {
    estimator.name: estimator for estimator in (TournamentEstimator, ProductEstimator, L2Estimator)
}


def create(
    estimator: str,
    k: int,
    *,
    memory: int | None = None,
    seed: int = 0,
    epsilon: float | None = None,
    delta: float | None = None,
) -> LinearEstimator:
    """An empty estimator, for `sketches.create`. A size that cannot be run is refused."""
    for name, value in (("epsilon", epsilon), ("delta", delta)):
        if value is not None and not 0 < value < 1:
            raise InputError(f"'{name}' must be above 0 and below 1, not {value}.")
    return ESTIMATORS[estimator].sized(k, memory=memory, seed=seed, epsilon=epsilon, delta=delta)
