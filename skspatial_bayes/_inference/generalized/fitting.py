"""From validated rows to a posterior, with a warning for each way in which it may mislead."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspatial_bayes._geometry.sites import distinct_sites, equal_rows
from skspatial_bayes._inference.coefficients import (
    CoefficientPrior,
    find_identified,
    find_span,
    read_beta_prior,
)
from skspatial_bayes._inference.generalized.diagnostics import (
    screen_amounts,
    screen_counts,
    warn_of_bias,
    warn_of_misfit,
    warn_of_ties,
)
from skspatial_bayes._inference.generalized.learning import TOLERANCE, PropagatedEvidence, learn
from skspatial_bayes._inference.generalized.posterior import (
    GeneralizedComponent,
    coefficients_over_sigma2,
    generalized_quantities,
)
from skspatial_bayes._inference.generalized.problem import JITTER, Problem
from skspatial_bayes._inference.generalized.propagation import EXACT_SITES, State
from skspatial_bayes._inference.generalized.rejected_peaks import rejected_together
from skspatial_bayes._inference.generalized.rows import Rows, sum_by
from skspatial_bayes._inference.mean_terms import MeanTerms, unpenalised
from skspatial_bayes._inference.mixture import Mixture
from skspatial_bayes._inference.quantities import Quantity
from skspatial_bayes._inference.screening import find_copies, warn_of_outliers
from skspatial_bayes._inference.tuning.evidence import SUBSAMPLE_SITES
from skspatial_bayes._inference.tuning.exploring import Candidate
from skspatial_bayes._inference.tuning.log_posterior import LogPosterior
from skspatial_bayes._inference.tuning.marginalizing import Settings, check_nodes_fit, marginalize
from skspatial_bayes._inference.tuning.misfits import warn_of_no_convergence
from skspatial_bayes._inference.tuning.search_space import Specification
from skspatial_bayes._inputs.span import Span
from skspatial_bayes._likelihoods.base import Likelihood, LogLink
from skspatial_bayes._likelihoods.binary import Bernoulli, Successes
from skspatial_bayes._likelihoods.counts import NegativeBinomial, Poisson
from skspatial_bayes._likelihoods.normal import Normal
from skspatial_bayes._likelihoods.ordinal import Ordinal
from skspatial_bayes._likelihoods.student import StudentT
from skspatial_bayes._models.nngp_latent import LatentNNGP
from skspatial_bayes._models.observations import Moments, Observations, neutral_metric
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints
from skspatial_bayes._runtime.checks import warn
from skspatial_bayes._runtime.threads import progress
from skspatial_bayes.covariance import Exponential
from skspatial_bayes.covariance._domain import Axes
from skspatial_bayes.covariance._forms import is_auto
from skspatial_bayes.effects._blocks import COLUMNS, LEVELS, PLAIN, Loadings, scaled
from skspatial_bayes.effects._design import Design

MAX_SWEEPS = 200
_MANY_NEIGHBORS, _MOST_WORK = 100, 1e12  # sites times neighbours cubed, in each of many passes
_BULK = 0.98  # the quantile of the rates at which extreme ones are capped
_FEW_VALUES = 10  # a y with no more is coarsely rounded, so ties are no copies
_SITES_FOR_ANISOTROPY = 8000  # enough for an angle and a ratio
_ROWS_PER_SITE = 8  # bounds a sample's cost where sites have very many
_NODE_DRAWS = 64  # for each component's variances, whose errors average out in the mixture
_PRIOR_SD = 3.0  # of an orthogonalised coefficient, on the scale of a log or a logit
_WIDE_PRIOR_SD = 30.0  # under the identity link, in robust sds of y


class Data(NamedTuple):
    """The training rows, in the user's units."""

    points: Floats
    covariates: Floats
    y: Floats
    size: Floats
    weights: Floats
    n_space: int
    loadings: Loadings = PLAIN
    effects: Design | None = None
    side: Any = None

    def take(self, rows: Ints | Bools) -> "Data":
        columns = (column[rows] for column in self[:5])
        side = None if self.side is None else self.side[rows]
        return Data._make([*columns, self.n_space, self.loadings[rows], self.effects, side])

    @property
    def sides(self) -> Floats:
        return np.zeros(len(self.y)) if self.side is None else self.side

    @property
    def fixed(self) -> "Data":
        """The same rows, without what is penalised."""
        return self._replace(covariates=unpenalised(self.covariates, self.effects), effects=None)

    def orthogonal_terms(self) -> MeanTerms:
        return MeanTerms.orthogonal(self.n_space, self.covariates, self.weights, self.effects)

    def collinearity(self) -> tuple[Bools, Span | None]:
        """Return which coefficients these rows identify, and the relations that they obey."""
        locations, covariates = self.points[:, : self.n_space], self.fixed.covariates
        terms = MeanTerms.around("constant", locations, covariates, self.y)
        design = terms.design(self.points, covariates)
        moments = Moments(design.T @ design, len(design), 0.0)
        return find_identified(terms, moments), find_span([(terms, moments)])


def _merge_copies(given: Data, likelihood: Likelihood) -> tuple[Data, Ints, Ints, Floats]:
    """Drop rows of no weight, and make equal rows one.

    Return also where each first stood, and for each given row its distinct one and its share of it.
    """
    twins = np.arange(len(given.y))
    # Among many different values, and but for Tweedie's zeros, a tie is no chance.
    if not likelihood.discrete and len(np.unique(given.y)) > _FEW_VALUES:
        rows = np.flatnonzero(
            (given.weights > 0) & (given.y > likelihood.lowest) & (given.sides == 0)
        )
        points, covariates, y, size, weights, n_space, loadings, *_ = given.take(rows)
        columns = loadings.beside(np.column_stack([covariates, size]))
        copies = find_copies(points, n_space, columns, y, 1 / weights) if len(rows) else None
        if copies and (n_copies := len(rows) - len(copies.kept)):
            twins[rows] = rows[copies.kept][copies.positions]
            warn(f"{n_copies:,} rows are exact copies of others, and count once. Drop them.")
    kept = np.flatnonzero((given.weights > 0) & (twins == np.arange(len(twins))))
    data, numbers = given.take(kept), np.zeros(len(twins), np.intp)
    first, group = distinct_sites(data.points, data.n_space)  # sorted, so that rounding is too
    if len(first) < len(group):
        columns = np.column_stack([group, data.covariates, data.y, data.size, data.sides])
        first, group = equal_rows(data.loadings.beside(columns))
    data, numbers[kept] = data.take(first)._replace(weights=sum_by(group, data.weights)), group
    shares = given.weights[twins] / data.weights[numbers[twins]]
    return data, kept[first], numbers[twins], shares


def _screened(data: Data, positions: Ints, likelihood: Likelihood, free: list[str]) -> Floats:
    """Warn of values that would mislead. Return y, with outlying counts lowered or not."""
    if not likelihood.discrete:
        warn_of_ties(data.y[data.sides == 0], likelihood)
    if isinstance(likelihood, Normal):
        y = np.full(positions.max() + 1, np.nan)
        covariates, noise = np.zeros((len(y), data.fixed.covariates.shape[1])), np.ones(len(y))
        y[positions], covariates[positions] = data.y, data.fixed.covariates
        noise[positions] = data.size**2 + np.median(data.size) ** 2 + 1e-100
        warn_of_outliers(covariates, y, noise)
    if not isinstance(likelihood, LogLink):
        return data.y
    first_rows, site = distinct_sites(data.points, data.n_space)
    places = data.points[first_rows] @ neutral_metric(data.points, data.n_space)
    fixed = data.fixed.orthogonal_terms().design(data.points, data.fixed.covariates)
    rows = Rows(places, site, fixed, data.y, np.log(data.size), data.weights)
    if likelihood.discrete:
        return screen_counts(rows, positions, lower="dispersion" in free)
    screen_amounts(rows, positions)
    return data.y


def _capped(data: Data) -> Floats:
    """Return y, with its highest few rates lowered to the next."""
    rates = data.y / data.size
    most = np.quantile(rates[rates > 0], _BULK, method="lower") if rates.any() else 0.0
    return np.minimum(rates, most) * data.size


def _level(data: Data, likelihood: Likelihood) -> float:
    """Return the centre of the intercept's prior, which one huge value must not move."""
    y = _capped(data) if isinstance(likelihood, LogLink) else data.y
    rows = (Bernoulli() if isinstance(likelihood, Successes) else likelihood).outcomes(y, data.size)
    return likelihood.constant_fit(rows.y, rows.offset, rows.power * data.weights)


def _problem(
    data: Data, likelihood: Likelihood, n_neighbors: int, beta_prior: Any = None
) -> tuple[MeanTerms, Problem]:
    """Set up the model. Under the identity link, y is made free of units for the priors' sake."""
    terms, level = data.orthogonal_terms(), _level(data, likelihood)
    terms, y, prior_sd = replace(terms, offset=level), data.y, _PRIOR_SD
    size = data.size
    if likelihood.lowest < 0:
        deviations = np.abs(y - level)
        robust_sd = 1.4826 * np.median(deviations) or deviations.mean()
        terms = replace(terms, scale=float(robust_sd or 1e-9 * (abs(level) or 1)))
        y, level, prior_sd = (y - level) / terms.scale, 0.0, _WIDE_PRIOR_SD
        size = size / terms.scale if isinstance(likelihood, Normal) else size
    design = terms.design(data.points, data.covariates)
    rows = Observations(data.points, design, np.ones(len(y)), data.n_space, None, data.loadings)
    prior_rows = np.eye(terms.n_fixed, (p := design.shape[1]) + 1) / prior_sd
    if beta_prior is not None:
        prior_rows = read_beta_prior(beta_prior, terms) * np.append(np.full(p, terms.scale), 1)
    prior = CoefficientPrior.of(prior_rows, terms, rows.moments)
    return terms, Problem(rows, y, size, data.weights, level, prior, n_neighbors, data.side)


def sample_problem(data: Data, likelihood: Likelihood, n_sites: int, n_neighbors: int) -> Problem:
    """Return the problem on at most so many sites, and a few rows for each of those."""
    problem = _problem(_merge_copies(data, likelihood)[0], likelihood, n_neighbors)[1]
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
    if isinstance(likelihood, Poisson):  # or patchy and outlying counts would bend the map
        data = data._replace(y=_capped(data) / likelihood.step)
        model = NegativeBinomial(1.0, likelihood.ceiling)
    problem = sample_problem(data, model, _SITES_FOR_ANISOTROPY, 15)
    choices = [Specification(Exponential(), axes, "auto")]
    with progress("Finding the anisotropy") as advance:
        evidence = PropagatedEvidence(problem, model, [*model.parameters], advance)
        return learn(evidence, choices).covariance.anisotropy


def _in_unit(likelihood: Any, unit: float) -> Likelihood:
    """Return the likelihood of y times ``unit``, which is 1 but under the identity link."""
    if unit == 1:
        return likelihood
    return replace(likelihood, dispersion=likelihood.dispersion * unit**2)


def fit_generalized(
    given: Data, likelihood: Likelihood, free: list[str], settings: Settings
) -> tuple[Mixture[GeneralizedComponent], Span | None, float]:
    """Learn the form and the likelihood's ``free`` parameters. The last result is the evidence."""
    choices, n_neighbors, beta_prior, is_full = settings
    data, positions, numbers, shares = _merge_copies(given, likelihood)
    data = data._replace(y=_screened(data, positions, likelihood, free))
    if isinstance(likelihood, Poisson | NegativeBinomial):
        likelihood = replace(likelihood, ceiling=likelihood.ceiling_for(data.y, data.size))
    terms, problem = _problem(data, likelihood, n_neighbors, beta_prior)
    if (
        n_neighbors > _MANY_NEIGHBORS
        and problem.n_sites * min(n_neighbors, problem.n_sites) ** 3 > _MOST_WORK
    ):
        raise ValueError(
            f"Conditioning {problem.n_sites:,} sites on {n_neighbors:,} neighbours would take "
            "hours. Lower n_neighbors: a few dozen do about as well."
        )
    check_nodes_fit(len(given.y) * (4.0 * _NODE_DRAWS + 16 * len(terms.centre) + 40), settings)
    (identified, span), unit = data.collinearity(), terms.scale
    identified = np.append(identified, np.ones(len(problem.prior.penalised), bool))
    prior = replace(problem.prior, identified=identified | (beta_prior is not None))
    choices = [c if is_auto(c.delta2) else c._replace(delta2=c.delta2 * unit**2) for c in choices]
    choices = [c._replace(blocks=scaled(c.blocks, unit**-2), are_absolute=True) for c in choices]
    with progress("Tuning") as advance:
        evidence = PropagatedEvidence(problem, _in_unit(likelihood, 1 / unit), free, advance)
        found = _find_mode(evidence, choices, is_full)
        if isinstance(likelihood, StudentT) and len(peaks := _rejected_peaks(evidence, found)):
            size = problem.size.copy()
            size[peaks] = 0
            problem = replace(problem, size=size)
            evidence = PropagatedEvidence(problem, evidence.likelihood, free, advance)
            found = _find_mode(evidence, choices, is_full)
    space, mode, selector = found.space, found.optimum, found.covariance
    values = np.column_stack([terms.design(given.points, given.covariates), data.y[numbers]])
    rows = Observations(given.points, values, given.size, given.n_space, None, given.loadings)
    places = None
    if not given.loadings.are_plain:
        own = numbers if given.loadings.n_levels else problem.rows.sites.site_of_row[numbers]
        places = np.where(shares > 0, own, -1)

    def describe(point: Floats) -> dict[str, Quantity]:
        likelihood = _in_unit(evidence.likelihood_at(space, point), unit)
        return generalized_quantities(space.decode(point), likelihood, unit)

    def fit(point: Floats) -> GeneralizedComponent:
        state = at_mode if point is mode.point else evidence.state_at(space, point, selector)
        covariance, own = space.decode(point), evidence.likelihood_at(space, point)
        neighborhoods = replace(problem.neighborhoods(selector), sites=state.pooled.sites)
        fields, posterior, _ = state.conditional
        model = LatentNNGP(replace(covariance, jitter=JITTER), neighborhoods, fields)
        posterior = replace(posterior, log_evidence=state.log_evidence(problem, own))
        posterior = coefficients_over_sigma2(posterior, covariance)
        pseudo = np.array([state.pseudo.values[numbers], state.pseudo.precisions[numbers] * shares])
        own = _in_unit(own, unit)
        if isinstance(own, Ordinal) and not is_full:
            own = own.with_errors(problem.level + state.cavities.mean, problem.weights)
        rest = rows, pseudo, places, given.side, float((problem.rows.values @ posterior.beta).max())
        return GeneralizedComponent(terms, prior, model, posterior, own, *rest)

    with progress("Fitting") as evidence.on_sweep:
        at_mode = _converge(evidence, found, "delta2" in choices[0].free)
        objective = LogPosterior(space, evidence, evidence.on_sweep)
        mixture, log_evidence = marginalize(objective, mode, is_full, fit, describe)
    for k, one in enumerate(mixture.components if len(mixture.weights) > 1 else []):
        one.model.n_draws, one.model.first_block = _NODE_DRAWS, k * _NODE_DRAWS
    return mixture, span, log_evidence - float(data.weights[data.sides == 0].sum() * np.log(unit))


def _rejected_peaks(evidence: PropagatedEvidence, found: Candidate) -> Ints:
    problem, point = evidence.problem, found.optimum.point
    cavities = evidence.state_at(found.space, point, found.covariance).cavities
    sds = np.sqrt(cavities.variance + evidence.likelihood_at(found.space, point).dispersion)
    places = (problem.rows.points - problem.rows.points[0]) @ found.covariance.metric.T
    residuals = np.where(
        0 if problem.side is None else problem.side, 0.0, problem.y - cavities.mean
    )
    return rejected_together(places, residuals, sds)


def _find_mode(
    evidence: PropagatedEvidence, choices: list[Specification], whole: bool
) -> Candidate:
    """Learn on a sample of the sites, and go on to the mode of the ``whole`` if asked."""
    if not evidence.free and len(choices) == 1 and choices[0].is_fixed:
        return Candidate.fixed(choices[0])
    subsample, problem = evidence, evidence.problem
    if problem.n_sites > SUBSAMPLE_SITES:
        picked = problem.rows.pick(SUBSAMPLE_SITES, clustered=True)
        subsample = replace(evidence, problem=problem.take(picked))
    found = learn(subsample, choices)
    space, mode = found.space, found.optimum
    objective = LogPosterior(space, evidence, evidence.on_sweep)
    of_effects = space.of_blocks(COLUMNS, LEVELS)
    if whole and subsample is not evidence:
        subsample = evidence
        mode = objective.maximize(mode.point, space.in_use(mode.point), TOLERANCE)
    mode = subsample.with_curvature(space, mode) if space.size else mode
    if subsample is not evidence and of_effects.any():
        # A sample may hold too few rows of each level.
        mode = mode._replace(point=objective.maximize(mode.point, of_effects, TOLERANCE).point)
    return replace(found, optimum=mode)


def _converge(evidence: PropagatedEvidence, found: Candidate, learned_variance: bool) -> State:
    """Propagate to the end at the mode, and warn of what went wrong."""
    problem, space, point = evidence.problem, found.space, found.optimum.point
    tolerance = 1e-4 if problem.n_sites <= EXACT_SITES else 1e-2
    state, converged = evidence.propagate(space, point, found.covariance, tolerance, MAX_SWEEPS)
    if not converged:
        warn(
            f"Expectation propagation did not converge in {MAX_SWEEPS} sweeps, so the posterior "
            "is inexact. Check y for outliers, or try another likelihood.",
            ConvergenceWarning,
        )
    elif not found.optimum.converged:
        warn_of_no_convergence([name.replace("delta2", "sigma2") for name in space.names])
    likelihood = evidence.likelihood_at(space, point)
    if not (learned_variance and warn_of_misfit(problem, found.covariance, likelihood, state)):
        warn_of_bias(problem, likelihood, state.cavities)
    return state
