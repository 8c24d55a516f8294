"""Learn each output's variances of the effects. They need only the Gram matrix."""

from dataclasses import dataclass

import numpy as np

from skspatial_bayes._inference.coefficients import CoefficientPrior, Coefficients
from skspatial_bayes._inference.penalties import variance_slopes
from skspatial_bayes._inference.tuning.log_posterior import LogPosterior
from skspatial_bayes._inference.tuning.newton import Optimum
from skspatial_bayes._inference.tuning.search_space import EFFECT_VARIANCE, Space
from skspatial_bayes._models.statistics import Expansion, Statistics
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes.covariance._forms import is_auto
from skspatial_bayes.effects._blocks import Block


class VarianceSpace(Space):
    """A point decodes to a variance for each standardised output and each block."""

    def __init__(self, blocks: tuple[Block, ...], scales: Floats) -> None:
        self._given = np.full((len(scales), len(blocks)), np.nan)
        for column, block in zip(self._given.T, blocks):
            if np.shape(block.variance) not in ((), scales.shape):
                raise ValueError(
                    f"The variance of {block.label} needs one value, or {len(scales)}."
                )
            if not is_auto(block.variance):
                column[:] = np.asarray(block.variance) / scales**2
        self.is_free, self._units = np.isnan(self._given), np.array([b.unit for b in blocks])
        self.sizes = [block.size for block in blocks] * len(scales)
        self._lay_out([EFFECT_VARIANCE] * int(self.is_free.sum()))

    def decode(self, point: Floats) -> Floats:
        variances = self._given * self._units
        variances[self.is_free] = np.exp(point)
        return variances / self._units

    def of_columns(self, point: Floats) -> Floats:
        return np.repeat(self.decode(point).ravel(), np.array(self.sizes, dtype=int))


@dataclass(frozen=True)
class _Evidence:
    prior: CoefficientPrior
    statistics: Statistics

    @property
    def rows(self) -> range:
        return range(self.statistics.n_rows)

    def score(self, space: VarianceSpace, points: list[Floats], selector: object) -> Floats:
        fits = (
            Coefficients.given(self.prior, self.statistics, space.of_columns(at)) for at in points
        )
        return np.array([fit.log_evidence for fit in fits])

    def expand(
        self, space: VarianceSpace, point: Floats, free: Ints, selector: object
    ) -> Expansion:
        variances, own = space.of_columns(point), np.flatnonzero(space.is_free)[free]
        fit = Coefficients.given(self.prior, self.statistics, variances)
        gradient, information = variance_slopes(self.prior, fit, variances, space.sizes)
        return Expansion(fit.log_evidence, gradient[own], information[np.ix_(own, own)])


def learn_variances(
    space: VarianceSpace, prior: CoefficientPrior, statistics: Statistics, start: Floats
) -> Optimum:
    objective = LogPosterior(space, _Evidence(prior, statistics), lambda: None)
    return objective.maximize(start, np.ones(space.size, dtype=bool))
