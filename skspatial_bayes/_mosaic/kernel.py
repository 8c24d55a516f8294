"""Learn the field's range and smoothness with an NNGP on a sample of the sites.

A basis cannot tell them itself: it is blind to the detail between its knots, which is where a rough
field differs from a smooth one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspatial_bayes._inference.generalized.fitting import Data, sample_problem
from skspatial_bayes._inference.generalized.learning import learn_from_usual
from skspatial_bayes._inference.generalized.rows import Rows
from skspatial_bayes._inference.tuning.search_space import SearchSpace, Specification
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


class Kernel(NamedTuple):
    """A Matern covariance, of decay ``1 / length`` and smoothness ``nu``."""

    length: float
    nu: float = _ROUGHEST
    sigma2: float = 1.0


class _Space(SearchSpace):
    """Has weak priors: log-normal around a given length, and exponential on ``log(nu)``.

    Binary data say little of smoothness, and too much of it makes intervals far too narrow. The
    second prior keeps the field as rough as can be until the data speak against that.
    """

    def __init__(self, rows: Observations, length: float, learn_smoothness: bool) -> None:
        form = Matern(nu="auto" if learn_smoothness else _ROUGHEST, anisotropy=None)
        super().__init__(Specification(form, Axes(rows.n_space), "auto"), rows)
        phi, nu = self.mask("phi"), self.mask("nu")
        self.bounds[:, nu] = np.log([[_ROUGHEST], [_SMOOTHEST]])
        self.usual[phi], self.usual[nu] = -np.log(length), np.log(_ROUGHEST)
        self.usual = np.clip(self.usual, *self.bounds)

    def log_prior(self, point: Floats) -> tuple[float, Floats, Floats]:
        precision, rate = self.mask("phi") / _LOG_LENGTH_SPREAD**2, 1.0 * self.mask("nu")
        gap = point - self.usual
        # The exponential has no curvature; its inverse variance keeps the steps finite.
        return (
            -float((precision * gap / 2 + rate) @ gap),
            -precision * gap - rate,
            precision + rate**2,
        )


def learn_kernel(
    rows: Rows, likelihood: Likelihood, length: float, learn_smoothness: bool
) -> Kernel:
    """Return the kernel that suits the rows best. ``length`` is a guess."""
    return _learn(rows, likelihood, length, learn_smoothness)[0]


def guess_dispersion(rows: Rows, likelihood: Poisson, length: float) -> tuple[Kernel, float]:
    """Return an exponential kernel, and the dispersion that one model for the whole map leaves.

    The two are learned together, or patchy counts would pass for detail in the field. Beside a
    smoother field, the detail would pass for patchiness.
    """
    unit = likelihood.dispersion
    counts, model = replace(rows, y=rows.y / unit), NegativeBinomial(1.0, likelihood.ceiling / unit)
    kernel, learned = _learn(counts, model, length, learn_smoothness=False)
    return kernel, unit * (
        1 + learned.dispersion * float(np.average(counts.y, weights=rows.weights))
    )


def _learn(
    rows: Rows, likelihood: Likelihood, length: float, learn_smoothness: bool
) -> tuple[Kernel, Likelihood]:
    points, size = rows.sites[rows.site_of_row], np.exp(rows.offset)
    data = Data(points, rows.fixed[:, 1:], rows.y, size, rows.weights, points.shape[1])
    n_sites = int(np.clip(_SAMPLED_SHARE * len(rows.sites), _FEWEST_SITES, _MOST_SITES))
    problem = sample_problem(data, likelihood, n_sites, _N_NEIGHBORS)
    learned = learn_from_usual(problem, likelihood, _Space(problem.rows, length, learn_smoothness))
    found = learned.covariance
    # Further digits are the search's noise, and would depend on the units of the data.
    phi, nu, delta2 = (
        float(f"{x:.3g}") for x in (found.value("phi"), found.value("nu"), found.delta2)
    )
    return Kernel(1 / phi, nu, 1 / delta2), learned.likelihood
