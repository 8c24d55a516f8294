import numpy as np
import pytest
from scipy.special import expit

from skspatial_bayes._inference.generalized.rows import Rows
from skspatial_bayes._likelihoods.binary import Bernoulli
from skspatial_bayes._likelihoods.counts import Poisson
from skspatial_bayes._mosaic.basis import MaternBasis
from skspatial_bayes._mosaic.problem import NormalPrior, Problem


@pytest.fixture(params=["bernoulli", "poisson"])
def make_problem(request):
    """Builds a small problem with repeated sites, and its dense design matrix."""

    def make(n_rows=120, n_knots=8, n_covariates=1, intercept=0.0):
        rng = np.random.default_rng(0)
        sites = rng.random((n_rows // 2, 2))
        site_of_row = np.r_[: len(sites), rng.integers(len(sites), size=len(sites))]
        fixed = np.c_[np.ones(n_rows), rng.normal(size=(n_rows, n_covariates))]
        eta = intercept + np.sin(5 * sites[site_of_row, 0]) + 0.5 * fixed[:, 1:].sum(axis=1)
        if request.param == "bernoulli":
            y, offset, likelihood = rng.binomial(1, expit(eta)), np.zeros(n_rows), Bernoulli()
        else:
            offset = rng.normal(0, 0.3, n_rows)
            y, likelihood = rng.poisson(np.exp(eta + offset)), Poisson(1.0, 1e6)
        basis = MaternBasis(sites[:n_knots], 0.4).evaluator()(sites)
        size = n_covariates + 1
        prior = NormalPrior(np.full(size, 0.2), 0.3 * np.eye(size) + 0.1)
        rows = Rows(sites, site_of_row, fixed, y.astype(float), offset, np.ones(len(y)))
        return Problem.of(rows, basis, likelihood, prior), np.c_[basis[site_of_row], fixed]

    return make
