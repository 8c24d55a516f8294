"""Learn every "auto" of a Gaussian model, by maximising the posterior.

An NNGP explores a sample of the sites, and settles the form and the metric (anisotropy and time
scale). The estimator's own model then polishes the other parameters, on all rows, or on as
many as it needs.
"""

from collections.abc import Callable

import numpy as np

from skspatial_bayes._inference.tuning.choosing import choose_form
from skspatial_bayes._inference.tuning.evidence import Evidence
from skspatial_bayes._inference.tuning.exploring import Candidate, stretch_penalty
from skspatial_bayes._inference.tuning.log_posterior import LogPosterior, principal_axes
from skspatial_bayes._inference.tuning.misfits import (
    warn_if_overparameterized,
    warn_of_misfit,
    warn_of_no_convergence,
    warn_of_unlike_outputs,
)
from skspatial_bayes._inference.tuning.newton import Optimum
from skspatial_bayes._inference.tuning.search_space import (
    METRIC_PARAMETERS,
    SearchSpace,
    Specification,
)
from skspatial_bayes._inference.tuning.starts import best_ranges
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import warn
from skspatial_bayes._runtime.threads import progress
from skspatial_bayes.effects._blocks import COLUMNS

_MILD_STRETCH = 0.2  # on the log scale: ranges that differ by half
_WORTHWHILE = 1e-3  # in log evidence for each row: a thousandth of the predictive sd
MIN_SIGNAL = 3.0  # gain in log evidence over independent rows
_CLEAR_SIGNAL = 1000.0  # the same, on a sample that need not grow
NO_SIGNAL = (
    "The data show no spatial signal: independent noise explains the residuals about as well. "
    "Check coords, or use ConjugateLinearRegressor."
)


def learn_covariance(
    evidence: Evidence, choices: list[Specification], subsample_only: bool = False
) -> Candidate:
    """Choose one of the specifications, simplest first, and maximise its posterior.

    With ``subsample_only`` the last search, over all rows, is left out.
    """
    if len(choices) == 1 and choices[0].is_fixed:
        return Candidate.fixed(choices[0])
    subsample = evidence.subsample()
    if len(choices) > 1 or choices[0].free.intersection(METRIC_PARAMETERS):
        subsample = subsample.without_outliers()  # one outlier could bend the map to isolate itself
    with progress("Tuning") as advance:
        chosen = choose_form(evidence, subsample, choices, advance)
        choice, space, explored = chosen.choice, chosen.space, chosen.optimum
        if not space.size:
            return chosen
        optimum, evidence = _polish(space, evidence, subsample, explored, advance, subsample_only)
    if not subsample_only:
        # With effects the comparison costs a pass, which a signal in the subsample makes needless.
        fits = [(subsample, explored)] * bool(space.blocks) + [(evidence, optimum)]
        if "delta2" in choices[choice].free and all(lacks_signal(e, space, o) for e, o in fits):
            warn(NO_SIGNAL)
        elif not optimum.converged:
            warn_of_no_convergence(space.names)
        elif choices[choice].integrable:
            warn_of_misfit(subsample, space, explored, chosen=len(choices) > 1)
        if subsample.prior.outputs.shape:
            warn_of_unlike_outputs(subsample, space, explored.point)
        warn_if_overparameterized(space, optimum.point, len(subsample.rows.sites.points))
    return Candidate(choice, space, _with_metric(space, optimum, explored))


def _polish(
    space: SearchSpace,
    evidence: Evidence,
    subsample: Evidence,
    explored: Optimum,
    on_pass: Callable[[], object],
    subsample_only: bool,
) -> tuple[Optimum, Evidence]:
    """Go on from the subsample's optimum, with the metric held, under the estimator's own model.

    Return the optimum, and the evidence of the last search.
    """
    point, recipe, shape = explored.point, evidence.recipe, ~space.mask(*METRIC_PARAMETERS)
    axes = None if recipe.explorer is None else principal_axes(explored, shape)
    if recipe.trial_sites is not None:
        some = evidence.sample(recipe.trial_sites, recipe.clustered)
        trial = LogPosterior(space, some, on_pass)
        value, start = best_ranges(space, point, lambda at: trial.score(at, space.decode(point)))
        explored = trial.maximize(start if value > trial.value(point) else point, shape, axes=axes)
        if some is evidence:
            return explored, evidence
    if subsample_only:
        return explored, subsample
    n_sites = recipe.enough_sites
    while True:
        some = evidence if n_sites is None else evidence.sample(n_sites, recipe.clustered)
        objective, start = LogPosterior(space, some, on_pass), explored.point
        if len(subsample.rows) < len(evidence.rows) and axes is None:
            start = _fit_columns(space, some, _confirm(objective, start))
        explored = objective.maximize(start, shape, axes=axes)
        if (
            some is evidence
            or explored.value - some.without_field(space, explored.point) > _CLEAR_SIGNAL
        ):
            return explored, some
        n_sites = 4 * len(some.rows.sites.points)


def _with_metric(space: SearchSpace, polished: Optimum, explored: Optimum) -> Optimum:
    """Add what the subsample knew of the metric, and of how all else moves with it."""
    shape, before, after = ~space.mask(*METRIC_PARAMETERS), explored.slopes, polished.slopes
    own, cross = np.ix_(shape, shape), np.ix_(shape, ~shape)
    regression = np.eye(space.size)[shape]
    regression[:, ~shape] = np.linalg.lstsq(before.information[own], before.information[cross])[0]
    gained = regression.T @ (after.information - before.information)[own] @ regression
    rates = before.variance_slopes
    if rates is not None and after.variance_slopes is not None:
        rates = np.where(shape, after.variance_slopes, rates)
    slopes = after._replace(information=before.information + gained, variance_slopes=rates)
    return polished._replace(slopes=slopes)


def _confirm(objective: LogPosterior[SearchSpace], point: Floats) -> Floats:
    """Drop a mild anisotropy that all rows do not bear out: it may be the sample's alone."""
    for group in objective.space.optional_groups():
        if 0 < np.abs(point[group]).max() < _MILD_STRETCH:
            isotropic = point.copy()
            isotropic[group] = 0
            n_rows = len(objective.evidence.rows)
            penalty = max(stretch_penalty(len(group), n_rows), _WORTHWHILE * n_rows)
            if not objective.value(isotropic) + penalty < objective.value(point):
                point = isotropic
    return point


def _fit_columns(space: SearchSpace, evidence: Evidence, point: Floats) -> Floats:
    """Maximise in the penalised columns' variances alone, for the price of one pass.

    A sample misses rare levels and the tails of curves, so these can have far to go.
    """
    if not (moving := space.of_blocks(COLUMNS)).any():
        return point
    held = evidence.holding_field(space.decode(point))
    return LogPosterior(space, held, lambda: None).maximize(point, moving).point


def lacks_signal(evidence: Evidence, space: SearchSpace, optimum: Optimum) -> bool:
    constant = not evidence.rows.moments.gram.diagonal()[len(evidence.prior.basis) :].any()
    log_evidence = optimum.value - space.log_prior(optimum.point).value
    return constant or log_evidence - evidence.without_field(space, optimum.point) < MIN_SIGNAL
