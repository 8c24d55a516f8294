"""Bayesian linear regression, the baseline without space."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skspatial_bayes._estimators.base import with_parameters
from skspatial_bayes._estimators.conjugate.streaming import StreamingEstimator
from skspatial_bayes._estimators.docstrings import with_shared_docs
from skspatial_bayes._inference.component import ConjugateComponent
from skspatial_bayes._inference.mixture import Mixture
from skspatial_bayes._inference.priors import Prior
from skspatial_bayes._inference.training import Training
from skspatial_bayes._inference.tuning.evidence import Evidence, Recipe
from skspatial_bayes._inference.tuning.exploring import Candidate
from skspatial_bayes._inference.tuning.log_posterior import LogPosterior
from skspatial_bayes._inference.tuning.marginalizing import marginalize
from skspatial_bayes._inference.tuning.search_space import Specification
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._inputs.table import Table
from skspatial_bayes._models.independent import NO_FIELD, IndependentRows
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.persistence import public
from skspatial_bayes.effects._blocks import COLUMNS


@public
@with_shared_docs
@with_parameters
class ConjugateLinearRegressor(StreamingEstimator):
    """Bayesian linear regression with no spatial field: the baseline that a map should beat.

    Every column of X is a covariate.

    Parameters
    ----------
    $effects
    $priors

    Attributes
    ----------
    $mean_attributes
    sigma2_, tau2_ : float or ndarray of shape (n_outputs,)
        Both are the posterior mean of the noise variance.
    $evidence

    Examples
    --------
    >>> from skspatial_bayes import ConjugateLinearRegressor
    >>> model = ConjugateLinearRegressor().fit([[0], [1], [2], [3]], [1.1, 2.9, 5.1, 6.9])
    >>> model.coef_.round(2)
    array([1.96])
    """

    effects: Any = None
    beta_prior: tuple[ArrayLike, ArrayLike] | None = None
    sigma2_prior: tuple[float, float] | None = None

    def _infer_layout(self, table: Table) -> Layout:
        return Layout.without_space(table)

    def _fit_mixture(self, training: Training) -> Mixture:
        terms, rows = training.centred("constant")
        make_prior = partial(
            Prior.build,
            terms,
            beta_prior=self.beta_prior,
            sigma2_prior=self.sigma2_prior,
            outputs=training.outputs,
        )
        sums, blocks = rows.independent_statistics(), terms.effects.blocks if terms.effects else ()
        blocks = tuple(b for b in blocks if b.kind == COLUMNS)  # a warp starts from a GP's design
        recipe = Recipe(lambda rows, selector, covariance: IndependentRows(rows, sums, covariance))
        evidence = Evidence(rows, recipe, make_prior)
        space = evidence.space(Specification(NO_FIELD.form, NO_FIELD.axes, 1.0, blocks))
        objective = LogPosterior(space, evidence, lambda: None)
        optimum = objective.maximize(space.usual, np.ones(space.size, dtype=bool))
        found = Candidate(0, space, optimum)

        def fit(point: Floats) -> ConjugateComponent:
            return ConjugateComponent(terms, evidence.prior, *evidence.fit(space.decode(point)))

        mixture, self.log_evidence_ = marginalize(
            objective, found.optimum, False, fit, found.describe
        )
        return mixture
