"""Learn the field's range and smoothness with an NNGP on a sample of the sites.

A basis cannot tell them itself: it is blind to the detail between its knots, which is where a rough
field differs from a smooth one.
"""

from typing import NamedTuple

import numpy as np

from skspatial_bayes._inference.generalized.fitting import Data, sample_problem
from skspatial_bayes._inference.generalized.learning import learn_roughly
from skspatial_bayes._inference.generalized.rows import Rows
from skspatial_bayes._inference.search_space import SearchSpace, Specification
from skspatial_bayes._likelihoods.base import Likelihood
from skspatial_bayes._likelihoods.counts import NegativeBinomial, Poisson
from skspatial_bayes._models.observations import Observations
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes.covariance import Matern
from skspatial_bayes.covariance._domain import Axes

_FEWEST_SITES, _MOST_SITES, _SAMPLED_SHARE = 3000, 20_000, 0.04
_N_NEIGHBORS = 10
_ROUGHEST, _SMOOTHEST = 0.5, 2.5
_LOG_LENGTH_SPREAD = 1.5
_LOG_NU_SPREAD = 1.0


class Kernel(NamedTuple):
    """A Matern correlation, of decay ``1 / length`` and smoothness ``nu``."""

    length: float
    nu: float


class _Space(SearchSpace):
    """Has weak priors: around a given length, and towards a rough field.

    Binary data say little of smoothness, and too much of it makes intervals far too narrow.
    """

    def __init__(self, rows: Observations, length: float, learn_smoothness: bool) -> None:
        form = Matern(nu="auto" if learn_smoothness else _ROUGHEST, anisotropy=None)
        super().__init__(Specification(form, Axes(rows.n_space), "auto"), rows)
        phi, nu = self.mask("phi"), self.mask("nu")
        self.bounds[:, nu] = np.log([[_ROUGHEST], [_SMOOTHEST]])
        self.usual[phi], self.usual[nu] = -np.log(length), np.log(_ROUGHEST)
        self.usual = np.clip(self.usual, *self.bounds)
        self._precision = phi / _LOG_LENGTH_SPREAD**2 + nu / _LOG_NU_SPREAD**2

    def log_prior(self, point: Floats) -> tuple[float, Floats, Floats]:
        gradient = self._precision * (self.usual - point)
        return float(gradient @ (point - self.usual)) / 2, gradient, self._precision


def learn_kernel(
    rows: Rows,
    likelihood: Likelihood,
    length: float,
    learn_smoothness: bool,
    learn_dispersion: bool,
) -> tuple[Kernel, float]:
    """Return the kernel, and the dispersion that one regression for the whole map leaves."""
    y, model, unit = rows.y, likelihood, likelihood.dispersion
    if learn_dispersion and isinstance(likelihood, Poisson):  # or patchiness would pass for detail
        y, model = y / unit, NegativeBinomial(1.0, likelihood.ceiling / unit)
    points, size = rows.sites[rows.site_of_row], np.exp(rows.offset)
    data = Data(points, rows.fixed[:, 1:], y, size, rows.weights, points.shape[1])
    n_sites = int(np.clip(_SAMPLED_SHARE * len(rows.sites), _FEWEST_SITES, _MOST_SITES))
    problem = sample_problem(data, model, n_sites, _N_NEIGHBORS)

    learned = learn_roughly(problem, model, _Space(problem.rows, length, learn_smoothness))
    # Further digits are the search's noise, and would depend on the units of the data.
    phi, nu = (float(f"{learned.covariance.value(name):.3g}") for name in ("phi", "nu"))
    excess = 0.0 if model is likelihood else learned.likelihood.dispersion * float(y.mean())
    return Kernel(1 / phi, nu), unit * (1 + excess)
