"""From rows with gaps to a posterior: tune on residuals, and renew the coefficients in turn."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from sklearn.exceptions import ConvergenceWarning

from skspatial_bayes._inference.cokriging.posterior import CokrigingPosterior, IncompleteRows
from skspatial_bayes._inference.cokriging.space import JointSpace
from skspatial_bayes._inference.cokriging.starts import (
    fit_alone,
    pick_anchors,
    site_correlations,
    starting_values,
)
from skspatial_bayes._inference.cokriging.tuning import JointClimber
from skspatial_bayes._inference.cokriging.variances import Variances
from skspatial_bayes._inference.mean_terms import MeanTerms
from skspatial_bayes._inference.priors import Prior
from skspatial_bayes._inference.training import Training
from skspatial_bayes._inference.tuning.choosing import SITES_PER_PARAMETER
from skspatial_bayes._inference.tuning.evidence import Evidence, Recipe, stand_in
from skspatial_bayes._inference.tuning.learning import NO_SIGNAL
from skspatial_bayes._inference.tuning.search_space import Specification
from skspatial_bayes._inputs.outputs import ONE_OUTPUT, Outputs
from skspatial_bayes._models.coregional.covariance import Coregionalization
from skspatial_bayes._models.coregional.graph import ChannelGraph
from skspatial_bayes._models.coregional.means import noise_entries
from skspatial_bayes._models.coregional.readings import CoregionalNNGP
from skspatial_bayes._models.coregional.survey import Survey
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import warn
from skspatial_bayes._runtime.threads import progress

_MOST_PARAMETERS = 1000
_MOST_ROUNDS = 4
_SETTLED = 1.0  # the squared change in the coefficients, in their sds
_EXACT = 1e-11  # of an output's sum of squares: what its design leaves of it is rounding


class _Regression(NamedTuple):
    """Least squares for each output by itself. ``survey`` has the standardised outputs."""

    outputs: Outputs
    terms: MeanTerms
    priors: list[Prior]
    scales: Floats
    survey: Survey
    beta: Floats

    @property
    def varying(self) -> list[int]:
        """The outputs that have residuals to learn from, or all if none has."""
        left = np.nansum((self.survey.y - self.survey.design @ self.beta.T) ** 2, axis=0)
        varies = left > _EXACT * np.nansum(self.survey.y**2, axis=0)
        return np.flatnonzero(varies | ~varies.any()).tolist()

    def residuals(self, beta: Floats) -> Survey:
        """Return the varying outputs' residuals, enlarged for the coefficients fitted to them."""
        n_rows = self.survey.measured.sum(axis=0)
        n_left = np.maximum(n_rows - [prior.n_flat for prior in self.priors], 1)
        residuals = (self.survey.y - self.survey.design @ beta.T) * np.sqrt(n_rows / n_left)
        return self.survey.with_outputs(residuals[:, self.varying])


def _alone(training: Training, terms: MeanTerms, output: int) -> Evidence:
    """Return the evidence of one output, with the design centred as for all."""
    y = training.y[:, output]
    single = replace(training, y=y, outputs=ONE_OUTPUT)[np.flatnonzero(~np.isnan(y))]
    own = replace(terms, offset=terms.offset[output])
    make_prior = partial(Prior.build, own, beta_prior=None, sigma2_prior=None)
    return Evidence(single.under(own), Recipe(stand_in), make_prior)


def _regress(training: Training, trend: str | None) -> _Regression:
    points, y, n_space = training.points, training.y, training.layout.n_space
    # Filled in with a value that was measured, a constant output stays constant.
    terms = MeanTerms.around(trend, points[:, :n_space], training.covariates, _filled(y))
    priors = [_alone(training, terms, a).prior for a in range(y.shape[1])]
    scales = np.sqrt([prior.residual_variance for prior in priors])
    design = terms.design(points, training.covariates)
    beta = np.array([p.basis @ (p.basis.T @ p.moments.gram[:-1, -1]) for p in priors])
    survey = Survey.of(points, n_space, design, np.ascontiguousarray((y - terms.offset) / scales))
    return _Regression(training.outputs, terms, priors, scales, survey, beta / scales[:, None])


def _filled(y: Floats) -> Floats:
    return np.where(np.isnan(y), np.nanmedian(y, axis=0), y)


class _Solution(NamedTuple):
    """Generalised least squares at one covariance, in the terms of ``CokrigingPosterior``."""

    model: CoregionalNNGP
    beta: Floats
    root: Floats
    log_likelihood: float


def _solve(
    regression: _Regression, tuned: Coregionalization, graph: ChannelGraph, n_neighbors: int
) -> _Solution:
    """Find the coefficients. Outputs that do not vary are noise."""
    survey, varying, q = regression.survey, regression.varying, len(regression.scales)
    loadings, noise_cov = np.zeros((q, len(tuned.fields))), np.eye(q)
    loadings[varying], noise_cov[np.ix_(varying, varying)] = tuned.loadings, tuned.noise_cov
    covariance = replace(tuned, loadings=loadings, noise_cov=noise_cov)
    model, statistics = CoregionalNNGP.fit(covariance, survey, graph, n_neighbors)

    gram, basis = statistics.gram, block_diag(*(prior.basis for prior in regression.priors))
    lower = np.linalg.cholesky(basis.T @ gram[:-1, :-1] @ basis)
    root = solve_triangular(lower, basis.T, lower=True).T if basis.size else basis
    projection = root.T @ gram[:-1, -1]
    deviance = statistics.log_det + gram[-1, -1] - projection @ projection
    deviance += survey.measured.sum(axis=0) @ np.log(2 * np.pi * regression.scales**2)
    beta = (root @ projection).reshape(regression.beta.shape)
    return _Solution(model, beta, root, float(-deviance / 2))


def _posterior(
    regression: _Regression, solution: _Solution, error_root: Floats, guide: Covariance
) -> CokrigingPosterior:
    covariance, scales = solution.model.covariance, regression.scales
    shares_noise = len(scales) > 1 and not covariance.is_factor_model
    return CokrigingPosterior(
        **solution._asdict(),
        outputs=regression.outputs,
        terms=regression.terms,
        scales=scales,
        identified=np.array([prior.identified for prior in regression.priors]),
        incomplete=IncompleteRows.of(regression.survey, guide) if shares_noise else None,
        variances=Variances.of(covariance, error_root, regression.varying, scales),
    )


def _check_size(n_outputs: int, n_factors: int) -> None:
    if n_factors > n_outputs:
        raise ValueError(
            f"n_factors is {n_factors}, but y has only {n_outputs} output(s). For more ranges, "
            "give covariance a sum of terms."
        )
    n_parameters = n_outputs * n_factors + len(noise_entries(n_outputs, n_factors < n_outputs)[0])
    if n_parameters > _MOST_PARAMETERS:
        raise ValueError(
            f"{n_outputs} outputs with {n_factors} fields have {n_parameters:,} loadings and noise "
            f"terms, and at most {_MOST_PARAMETERS:,} can be learned. Set a small n_factors, or "
            "use fewer outputs."
        )


def _warn_if_sparse(regression: _Regression, n_parameters: int) -> None:
    n_values = regression.survey.measured.sum(axis=0)
    n_left = n_values - [prior.n_flat for prior in regression.priors]
    if n_left.min() < SITES_PER_PARAMETER:
        fewest = int(n_left.argmin())
        warn(
            f"Output {regression.outputs.labels[fewest]} has {n_values[fewest]} value(s) for "
            f"{regression.priors[fewest].n_flat} coefficient(s), too few to learn its variance and "
            "correlations from. Its intervals take those as known, and are too narrow."
        )
    elif n_left.sum() < SITES_PER_PARAMETER * n_parameters:
        warn(
            f"The covariance has {n_parameters} parameters to learn from {n_values.sum():,} "
            "values, so intervals are too narrow. Set a small n_factors, or use fewer outputs."
        )


def fit_cokriging(
    training: Training,
    trend: str | None,
    choices: list[Specification],
    n_factors: int | None,
    n_neighbors: int,
) -> CokrigingPosterior:
    """Fit rows whose y has a column for each output, and a value in at least one."""
    n_factors = int(n_factors or len(training.outputs))
    _check_size(len(training.outputs), n_factors)
    regression = _regress(training, trend)
    with progress("Tuning") as advance:
        return _tune(training, regression, choices, n_factors, n_neighbors, advance)


def _tune(
    training: Training,
    regression: _Regression,
    choices: list[Specification],
    n_factors: int,
    n_neighbors: int,
    on_pass: Callable[[], object],
) -> CokrigingPosterior:
    residuals, varying = regression.residuals(regression.beta), regression.varying
    correlations = site_correlations(residuals)
    picks = pick_anchors(correlations, min(n_factors, len(varying)))
    alone = (_alone(training, regression.terms, varying[pick]) for pick in picks)
    anchors = [fit_alone(evidence, choices, on_pass) for evidence in alone]
    is_factor_model = n_factors < len(training.outputs)
    space = JointSpace([one.field for one in anchors], len(varying), is_factor_model)
    starts = [space.encode(*values) for values in starting_values(correlations, picks, anchors)]

    first = space.decode(starts[0])
    graph = ChannelGraph(residuals.points, first.blend(residuals.counts.sum(axis=0)[picks]))
    climber = JointClimber.over(space, residuals, graph, correlations, n_neighbors, on_pass)
    optimum = climber.explore(residuals, starts)
    solution = _solve(regression, space.decode(optimum.point), graph, n_neighbors)
    for _ in range(_MOST_ROUNDS):
        beta, residuals = solution.beta, regression.residuals(solution.beta)
        optimum = climber.polish(residuals, optimum.point)
        del solution  # its readings are as large as the data
        solution = _solve(regression, space.decode(optimum.point), graph, n_neighbors)
        shift = np.linalg.lstsq(solution.root, (solution.beta - beta).ravel())[0]
        if shift @ shift < _SETTLED:
            break

    if not any(anchor.has_signal for anchor in anchors):
        warn(NO_SIGNAL)
    elif not optimum.converged:
        warn(
            "The search for the fields' ranges and loadings did not converge. Use fewer factors or "
            "a simpler covariance, or fix phi.",
            ConvergenceWarning,
        )
    _warn_if_sparse(regression, len(optimum.point))
    error_root = climber.error_root(residuals, optimum.point)
    return _posterior(regression, solution, error_root, graph.guide)
