"""From validated rows to a posterior, with a warning for each way in which it may mislead."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspatial_bayes._geometry.sites import distinct_sites
from skspatial_bayes._inference.generalized.diagnostics import screen_counts, warn_of_misfit
from skspatial_bayes._inference.generalized.learning import learn
from skspatial_bayes._inference.generalized.posterior import GeneralizedPosterior
from skspatial_bayes._inference.generalized.problem import Problem
from skspatial_bayes._inference.generalized.propagation import (
    EXACT_SITES,
    Propagation,
    first_pseudo_data,
)
from skspatial_bayes._inference.generalized.rows import Rows, merge_equal
from skspatial_bayes._inference.generalized.scaling import Scaling
from skspatial_bayes._inference.screening import find_copies
from skspatial_bayes._inference.tuning.search_space import Specification
from skspatial_bayes._likelihoods.base import Likelihood, LogLink
from skspatial_bayes._likelihoods.binary import Bernoulli
from skspatial_bayes._likelihoods.counts import NegativeBinomial, Poisson
from skspatial_bayes._likelihoods.student import StudentT
from skspatial_bayes._models.observations import Observations, neutral_metric
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints
from skspatial_bayes._runtime.checks import warn
from skspatial_bayes._runtime.persistence import saved
from skspatial_bayes._runtime.threads import progress
from skspatial_bayes.covariance import Exponential
from skspatial_bayes.covariance._domain import Axes
from skspatial_bayes.covariance._forms import is_auto

MAX_SWEEPS = 200
_BULK = 0.98
_SITES_FOR_ANISOTROPY = 8000
_ROWS_PER_SITE = 8
_PRIOR_SD = 3.0  # of a standardised coefficient, on the scale of a log or a logit
_WIDE_PRIOR_SD = 30.0  # under the identity link, in robust sds of y


class Data(NamedTuple):
    """The training rows, in the user's units."""

    points: Floats
    covariates: Floats
    y: Floats
    size: Floats
    weights: Floats
    n_space: int

    def take(self, rows: Ints | Bools) -> "Data":
        return Data._make([*(column[rows] for column in self[:-1]), self.n_space])


@saved("generalized_design")
@dataclass(frozen=True)
class Design:
    """Scales the intercept and the covariates so that their coefficients have a prior sd of 1."""

    scaling: Scaling
    prior_sd: float

    @classmethod
    def of(cls, data: Data, prior_sd: float) -> Self:
        scaling, (low, high) = (
            Scaling.of(data.points, data.covariates, data.weights),
            np.quantile(data.covariates, [0, 1], axis=0),
        )
        # The sd of a rare category's indicator is small, and would make its prior vast.
        two_valued = (high > low) & ((data.covariates == low) | (data.covariates == high)).all(
            axis=0
        )
        return cls(
            replace(scaling, spread=np.where(two_valued, high - low, scaling.spread)), prior_sd
        )

    def design(self, covariates: Floats) -> Floats:
        return self.prior_sd * self.scaling.fixed(covariates)

    @property
    def to_user(self) -> Floats:
        return self.prior_sd * self.scaling.to_user


class Fit(NamedTuple):
    posterior: GeneralizedPosterior
    scaling: Design
    identified: Bools
    log_evidence: float


def _merge_copies(data: Data, likelihood: Likelihood) -> tuple[Data, Ints]:
    """Drop rows of no weight, and make equal rows one. Return also where each first stood."""
    kept = data.weights > 0
    if not likelihood.discrete:  # but for Tweedie's zeros, a tie is then no chance
        rows = np.flatnonzero(kept & (data.y > likelihood.lowest))
        points, covariates, y, size, weights, n_space = data.take(rows)
        columns = np.column_stack([covariates, size])
        copies = find_copies(points, n_space, columns, y, 1 / weights) if len(rows) else None
        if copies and (n_copies := len(rows) - len(copies.kept)):
            kept[np.delete(rows, copies.kept)] = False
            warn(f"{n_copies:,} rows are exact copies of others, and count once. Drop them.")
    data, positions = data.take(kept), np.flatnonzero(kept)
    first_rows, site = distinct_sites(data.points, data.n_space)
    if len(first_rows) == len(site):  # sorted all the same, so that rounding is too
        return data.take(first_rows), positions[first_rows]
    table = np.column_stack([site, data.covariates, data.y, data.size])
    first, weights = merge_equal(table, data.weights)
    return data.take(first)._replace(weights=weights), positions[first]


def _screened(data: Data, positions: Ints, lower: bool) -> Floats:
    first_rows, site = distinct_sites(data.points, data.n_space)
    places = data.points[first_rows] @ neutral_metric(data.points, data.n_space)
    fixed = Scaling.of(data.points, data.covariates, data.weights).fixed(data.covariates)
    return screen_counts(
        Rows(places, site, fixed, data.y, np.log(data.size), data.weights), positions, lower
    )


def _capped(data: Data) -> Floats:
    """Return y, with its highest few rates lowered to the next."""
    rates = data.y / data.size
    most = np.quantile(rates[rates > 0], _BULK, method="lower") if rates.any() else 0.0
    return np.minimum(rates, most) * data.size


def _level(data: Data, likelihood: Likelihood) -> float:
    """Return the centre of the intercept's prior, which one huge value must not move."""
    y = _capped(data) if isinstance(likelihood, LogLink) else data.y
    y, offset, power = likelihood.outcomes(y, data.size)
    return likelihood.constant_fit(y, offset, power * data.weights)


def _problem(data: Data, scaling: Design, level: float, n_neighbors: int) -> Problem:
    design = scaling.design(data.covariates)
    rows = Observations(data.points, design, np.ones(len(design)), data.n_space)
    return Problem(rows, data.y, data.size, data.weights, level, n_neighbors)


def sample_problem(data: Data, likelihood: Likelihood, n_sites: int, n_neighbors: int) -> Problem:
    """Return the problem on at most so many sites, and a few rows for each of those."""
    data = _merge_copies(data, likelihood)[0]
    problem = _problem(data, Design.of(data, _PRIOR_SD), _level(data, likelihood), n_neighbors)
    if problem.n_sites > n_sites:
        problem = problem.take(problem.rows.pick(n_sites, clustered=True))
    if (n_rows := len(problem.y)) > (most := _ROWS_PER_SITE * n_sites):
        problem = problem.take(
            np.sort(np.random.default_rng(0).choice(n_rows, most, replace=False))
        )
    return problem


def learn_anisotropy(data: Data, likelihood: Bernoulli | Poisson, axes: Axes) -> Floats:
    """Return the map of space under which an exponential field suits a sample of the sites best."""
    model: Likelihood = likelihood
    if isinstance(likelihood, Poisson):  # or patchy and wild counts would bend the map
        data = data._replace(y=_capped(data) / likelihood.step)
        model = NegativeBinomial(1.0, likelihood.ceiling)
    problem = sample_problem(data, model, _SITES_FOR_ANISOTROPY, 15)
    choices = [Specification(Exponential(), axes, "auto")]
    with progress("Finding the anisotropy") as advance:
        return learn(problem, model, [*model.parameters], choices, advance).covariance.anisotropy


def fit_generalized(
    data: Data,
    likelihood: Likelihood,
    free: list[str],
    choices: list[Specification],
    n_neighbors: int,
) -> Fit:
    """Learn the form and the likelihood's ``free`` parameters, and propagate on all rows."""
    data, positions = _merge_copies(data, likelihood)
    if isinstance(likelihood, Poisson | NegativeBinomial):
        data = data._replace(y=_screened(data, positions, lower="dispersion" in free))
        likelihood = replace(likelihood, ceiling=likelihood.ceiling_for(data.y, data.size))
    level, arguments = _level(data, likelihood), (free, n_neighbors)
    if not isinstance(likelihood, StudentT):
        return _fit(data, level, _PRIOR_SD, likelihood, choices, *arguments)

    # Under the identity link, the priors need a y that is free of units.
    deviations = np.abs(data.y - level)
    unit = float(1.4826 * np.median(deviations) or deviations.mean() or 1e-9 * (abs(level) or 1))
    choices = [c if is_auto(c.delta2) else c._replace(delta2=c.delta2 * unit**2) for c in choices]
    data = data._replace(y=(data.y - level) / unit)
    likelihood = replace(likelihood, dispersion=likelihood.dispersion / unit**2)
    fit = _fit(data, 0.0, _WIDE_PRIOR_SD, likelihood, choices, *arguments)
    learned = fit.posterior.likelihood
    assert isinstance(learned, StudentT)
    likelihood = replace(learned, dispersion=learned.dispersion * unit**2)
    return fit._replace(
        posterior=replace(fit.posterior, likelihood=likelihood, level=level, unit=unit),
        log_evidence=fit.log_evidence - float(data.weights.sum() * np.log(unit)),
    )


def _fit(
    data: Data,
    level: float,
    prior_sd: float,
    likelihood: Likelihood,
    choices: list[Specification],
    free: list[str],
    n_neighbors: int,
) -> Fit:
    scaling = Design.of(data, prior_sd)
    problem = _problem(data, scaling, level, n_neighbors)
    with progress("Tuning") as advance:
        covariance, likelihood, pseudo, tuned = learn(problem, likelihood, free, choices, advance)
    with progress("Fitting") as advance:
        pseudo = pseudo or first_pseudo_data(problem, likelihood)
        tolerance = 1e-4 if problem.n_sites <= EXACT_SITES else 1e-2
        state, converged = Propagation(problem, covariance, covariance).run(
            likelihood, pseudo, tolerance, MAX_SWEEPS, advance
        )
    if not converged:
        warn(
            f"Expectation propagation did not converge in {MAX_SWEEPS} sweeps, so the posterior "
            "is inexact. Check y for wild values, or try another likelihood.",
            ConvergenceWarning,
        )
    elif not tuned:
        warn(
            "The search for the covariance and the likelihood's parameters did not converge. Fix "
            "some of them, or tune them with GridSearchCV.",
            ConvergenceWarning,
        )
    if "delta2" in choices[0].free:
        warn_of_misfit(problem, covariance, likelihood, state)
    posterior = GeneralizedPosterior.of(problem, covariance, likelihood, state)
    identified = scaling.scaling.identified(problem.rows.values)
    return Fit(posterior, scaling, identified, state.log_evidence(problem, likelihood))
