"""The three estimators: the sketch that each runs, its sizes, and its interval."""

from math import expm1, inf, log, pi, sqrt
from statistics import NormalDist
from typing import Self

from indep_agent.sketches.paper import l2_sketch, product_sketch
from indep_agent.sketches.paper.implicit import ImplicitTensors, Norms, NormSketch
from indep_agent.sketches.paper.linear import LinearEstimator, Reading
from indep_agent.sketches.paper.reduction import DimensionReduction
from indep_agent.sketches.paper.shape import BUCKETS_FOR_A_BOUND, Shape, deepened, uniform_shape
from indep_agent.sketches.paper.sizing import Dimensions, Ladder, Size
from indep_agent.sketches.paper.variables import TRUNCATION
from indep_agent.units import MIB

# Widens a tournament's interval, to allow for bias and for long tails.
_SAFETY = 1.15
# The share of the distance in unparted hyperplanes at which the interval goes, and then the estimate.
_MISSED_TO_WARN = 0.1
_MISSED_TO_WITHHOLD = 0.6


def _normal_error(deviation: float, failure: float) -> float:
    """The relative error of an estimate whose logarithm is normal."""
    return expm1(-NormalDist().inv_cdf(failure / 2) * deviation)


def _tournament_error(k: int, dimensions: Dimensions, failure: float) -> float:
    return _normal_error(_SAFETY * sqrt(Shape.of(dimensions).variance(k)), failure)


class TournamentEstimator(LinearEstimator):
    """The distance within a relative error, by the paper's whole algorithm."""

    name = "tournament"
    metric = "tv"
    ladder = Ladder(
        name,
        first_step=8,
        last_useful_step=2**24,
        run_failure=0.05,
        default_memory=lambda k: {2: 32, 3: 128}.get(k, 1280) * MIB,
        dimensions=lambda k, buckets: uniform_shape(k, buckets).dimensions,
        run_bytes=lambda k, dimensions: Shape.of(dimensions).max_bytes(k),
        error=_tournament_error,
        for_a_budget=lambda k, dimensions: deepened(Shape.of(dimensions), k).dimensions,
    )

    newest_version = 2

    @property
    def max_count(self) -> int:
        return product_sketch.max_count(self.k)

    @property
    def shape(self) -> Shape:
        """Its levels, buckets and counters."""
        return Shape.of(self.size.dimensions)

    def merge(self, other: Self) -> None:
        """Add another sketch's records.

        An earlier release gave the same settings a uniform shape. If the two shapes differ in that way,
        both are first brought to their common shape, which this sketch then keeps.
        """
        is_alike = type(other) is type(self) and (self.k, self.seed) == (other.k, other.seed)
        if is_alike and self.size.runs == other.size.runs and self.shape != other.shape:
            common = self.shape.common_with(other.shape, self.k)
            if common and not (self._holds_anything() and other._holds_anything()):
                common = self.shape if self._holds_anything() else other.shape
            if common:
                vars(self).update(vars(self._in_shape(common)))
                other = other._in_shape(common)
        super().merge(other)

    def _holds_anything(self) -> bool:
        return any(len(counters.addresses) for counters in self._counters)

    def _in_shape(self, shape: Shape) -> Self:
        """The sketch that the same records would give in a coarser shape. An empty one can take any."""
        result = type(self)(self.k, self.seed, Size(self.size.runs, shape.dimensions))
        result.count = self.count
        parts = [self.shape.parts_in(shape, column) for column in range(self.k - 1)]
        for coarse, fine in zip(result._counters, self._counters, strict=True):
            coarse.add_regrouped(fine, parts)
        return result

    def _new_run(self, seed: int) -> NormSketch:
        return DimensionReduction(ImplicitTensors(self.k), seed, self.shape)

    def _interpret(self, norms: Norms, run_failure: float) -> Reading:
        distance = min(float(norms.values) / 2, 1.0)
        factor = 1 + _tournament_error(self.k, self.size.dimensions, run_failure)
        if norms.missed > _MISSED_TO_WARN:
            warning = (
                "A column has too many values for the tournament's memory, so it may miss some of them. "
                "Give it more memory, list the column with the most values last, or use the default sketch."
            )
            if norms.missed > _MISSED_TO_WITHHOLD:
                return Reading(warnings=(warning,))
            # A crowd that wins by luck counts for many values, so the distance may be too high as well.
            return Reading(distance, 0.0, 1.0, (warning,))
        is_bounded = self.shape.buckets_per_level >= BUCKETS_FOR_A_BOUND
        return Reading(distance, distance / factor, min(distance * factor, 1.0) if is_bounded else 1.0)


def product_factor(k: int, count: int) -> float:
    """How many times the distance the product estimator may read. No column has more values than records."""
    return (1 + log(min(count, TRUNCATION))) ** (k - 1)


def _product_error(k: int, dimensions: Dimensions, failure: float) -> float:
    # The logarithm of a Cauchy variable's size has deviation pi / 2. A median is sqrt(pi / 2) times as
    # noisy as a mean.
    return _normal_error((pi / 2) ** 1.5 * sqrt(k / dimensions[0]), failure)


class ProductEstimator(LinearEstimator):
    """Between the distance and `product_factor` times it, by one product sketch."""

    name = "product"
    metric = "tv"
    ladder = Ladder(
        name,
        first_step=32,
        # Every cell updates every counter, and by here their error is small beside the factor.
        last_useful_step=1024,
        run_failure=0.05,
        default_memory=lambda k: MIB,
        dimensions=lambda k, counters: (counters,),
        run_bytes=lambda k, dimensions: product_sketch.max_bytes(k, (), 0, dimensions[0]),
        error=_product_error,
    )

    @property
    def max_count(self) -> int:
        return product_sketch.max_count(self.k)

    def _new_run(self, seed: int) -> NormSketch:
        return product_sketch.ProductSketch(ImplicitTensors(self.k), seed, self.size.dimensions[0])

    def _interpret(self, norms: Norms, run_failure: float) -> Reading:
        distance = float(norms.values) / 2
        slack = 1 + _product_error(self.k, self.size.dimensions, run_failure)
        lower = distance / (product_factor(self.k, self.count) * slack)
        return Reading(min(distance, 1.0), min(lower, 1.0), min(distance * slack, 1.0))


def _l2_error_of_square(k: int, dimensions: Dimensions, failure: float) -> float:
    """By Chebyshev's inequality."""
    return sqrt(l2_sketch.variance_of_square(k, dimensions[0]) / failure)


def _l2_error(k: int, dimensions: Dimensions, failure: float) -> float:
    of_square = _l2_error_of_square(k, dimensions, failure)
    return of_square / (1 + sqrt(1 - of_square)) if of_square < 1 else inf


class L2Estimator(LinearEstimator):
    """The L2 distance between the joint distribution and the product, within a relative error."""

    name = "l2"
    metric = "l2"
    ladder = Ladder(
        name,
        first_step=8,
        # Each estimate transforms every counter.
        last_useful_step=2**17,
        # Five runs at the default delta: a single one is wrecked when two heavy cells collide.
        run_failure=0.18,
        default_memory=lambda k: MIB,
        dimensions=lambda k, blocks: (blocks,),
        run_bytes=lambda k, dimensions: l2_sketch.max_bytes(k, dimensions[0]),
        error=_l2_error,
    )
    _LARGEST_DISTANCE = sqrt(2)

    @property
    def max_count(self) -> int:
        return 2**63 - 1

    def _new_run(self, seed: int) -> NormSketch:
        return l2_sketch.L2Sketch(self.k, seed, self.size.dimensions[0])

    def _interpret(self, norms: Norms, run_failure: float) -> Reading:
        distance = min(float(norms.values), self._LARGEST_DISTANCE)
        error = _l2_error_of_square(self.k, self.size.dimensions, run_failure)
        upper = distance / sqrt(1 - error) if error < 1 else inf
        return Reading(distance, distance / sqrt(1 + error), min(upper, self._LARGEST_DISTANCE))
