"""Mergeable summaries of k columns, and the figures read from them. Nothing here knows of time or Kafka.

Read `base` (what every estimator offers) and `table` (a view of its cells), then `sampled` for the default
sketch or `paper` for Braverman and Ostrovsky's constructions, the tournament among them. `fields` counts
whole records. `noise` gives the noise floor, `significance` the p-value, both for a `stack` of tables at
once. `together` reads many sketches that way, and `adjusted` reads one that has a column for `given` or
`unit`. `grouping` sums rows by key, and `envelope` frames what is stored.
"""

import struct

from indep_agent.errors import InputError, StoredFormatError, suggest
from indep_agent.sketches import envelope
from indep_agent.sketches.base import MAX_COLUMNS, MIN_COLUMNS, Estimate, Estimator
from indep_agent.sketches.fields.sketch import FieldsSketch
from indep_agent.sketches.sampled.estimators import DEFAULT_MEMORY, Exact, Sketch

__all__ = ["NAMES", "Estimate", "Estimator", "create", "dump", "load"]

_COUNTING: dict[str, type[Estimator]] = {"sketch": Sketch, "exact": Exact}
_FROM_THE_PAPER = ("tournament", "product", "l2")
NAMES = (*_COUNTING, *_FROM_THE_PAPER)


def create(
    estimator: str,
    k: int,
    *,
    memory: int | None = None,
    seed: int = 0,
    epsilon: float | None = None,
    delta: float | None = None,
) -> Estimator:
    """An empty estimator for k columns. `exact` has no budget and draws nothing, so it ignores both."""
    if estimator not in NAMES:
        raise InputError(f"Unknown estimator {estimator!r}. {suggest(str(estimator), NAMES)}")
    if not MIN_COLUMNS <= k <= MAX_COLUMNS:
        raise InputError(f"A sketch takes {MIN_COLUMNS} to {MAX_COLUMNS} columns, not {k}.")
    if not 0 <= seed < 2**63:
        raise InputError(f"The seed must be from 0 to 2^63 - 1, not {seed}.")
    if estimator in _FROM_THE_PAPER:
        from indep_agent.sketches import paper

        return paper.create(estimator, k, memory=memory, seed=seed, epsilon=epsilon, delta=delta)
    if epsilon is not None or delta is not None:
        raise InputError(
            f"'epsilon' and 'delta' size the estimators {', '.join(_FROM_THE_PAPER)}, not {estimator!r}. "
            "The default sketch is sized by 'memory'."
        )
    if estimator == "exact":
        return Exact(k)
    return Sketch(k, DEFAULT_MEMORY if memory is None else memory, seed)


def dump(estimator: Estimator) -> bytes:
    """An estimator as bytes, which every later release reads."""
    return envelope.seal(estimator.name, estimator.to_payload())


def load(data: bytes) -> Estimator:
    """The estimator that `dump` was given."""
    name, payload = envelope.unseal(data)
    if name in _FROM_THE_PAPER:
        from indep_agent.sketches import paper

        kind: type[Estimator] = paper.ESTIMATORS[name]
    elif name == FieldsSketch.name:
        kind = FieldsSketch
    elif name in _COUNTING:
        kind = _COUNTING[name]
    else:
        raise StoredFormatError(
            f"The stored estimator {name!r} is unknown to this release. Upgrade indep-agent."
        )
    try:
        return kind.from_payload(payload)
    except StoredFormatError:
        raise
    except (ValueError, IndexError, struct.error) as error:
        raise StoredFormatError(f"The stored sketch is damaged: {error}") from error
