"""Learn the field's range and smoothness with an NNGP on a sample of the sites.

A basis cannot tell them itself: it is blind to the detail between its knots, which is where a rough
field differs from a smooth one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspatial_bayes._inference.generalized.fitting import Data, sample_problem
from skspatial_bayes._inference.generalized.learning import TOLERANCE, PropagatedEvidence
from skspatial_bayes._inference.generalized.rows import Rows
from skspatial_bayes._inference.tuning.log_posterior import LogPosterior
from skspatial_bayes._inference.tuning.search_space import Specification
from skspatial_bayes._likelihoods.base import Likelihood
from skspatial_bayes._likelihoods.counts import NegativeBinomial, Poisson
from skspatial_bayes.covariance import Matern, Parameter
from skspatial_bayes.covariance._domain import Axes

# The sample grows with the data, so that this step stays a small share of the fit.
_FEWEST_SITES, _MOST_SITES, _SAMPLED_SHARE = 3000, 20_000, 0.04
_N_NEIGHBORS = 10  # enough for a range and a smoothness
_ROUGHEST = 0.5  # the exponential; knots would resolve little of a rougher field
_LOG_LENGTH_SD = 1.5  # 95% of the prior lies within a factor of 20 of the guess
# Binary data say little of smoothness, and too much of it makes intervals far too narrow. A prior
# that is centred below the bound keeps the field as rough as can be, until the data object.
_SMOOTHNESS = Parameter(_ROUGHEST, 2.5, [0.01], prior_sd=2.0)


class Kernel(NamedTuple):
    """A Matern covariance, of decay ``1 / length`` and smoothness ``nu``."""

    length: float
    nu: float = _ROUGHEST
    sigma2: float = 1.0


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
    evidence = PropagatedEvidence(problem, likelihood, [*likelihood.parameters], lambda: None)
    form = Matern(nu="auto" if learn_smoothness else _ROUGHEST, anisotropy=None)
    decay = Parameter(1e-3 / length, 1e4 / length, [1 / length], prior_sd=_LOG_LENGTH_SD)
    specification = Specification(form, Axes(data.n_space), "auto")
    space = evidence.space(specification, phi=decay, nu=_SMOOTHNESS)
    start = np.clip(space.usual, *space.bounds)
    objective = LogPosterior(space, evidence, lambda: None)
    point = objective.maximize(start, space.in_use(start), TOLERANCE).point
    found = space.decode(point)
    # Further digits are the search's noise, and would depend on the units of the data.
    phi, nu, delta2 = (
        float(f"{x:.3g}") for x in (found.value("phi"), found.value("nu"), found.delta2)
    )
    return Kernel(1 / phi, nu, 1 / delta2), evidence.likelihood_at(space, point)
