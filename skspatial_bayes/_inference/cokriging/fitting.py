"""From rows with gaps to a posterior: maximise, and renew the coefficients, in turn."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skspatial_bayes._inference.coefficients import (
    CoefficientPrior,
    Coefficients,
    find_span,
    read_beta_prior,
)
from skspatial_bayes._inference.cokriging.evidence import JointEvidence, Solution, choose_terms
from skspatial_bayes._inference.cokriging.posterior import (
    CoregionalComponent,
    IncompleteRows,
    coregional_quantities,
)
from skspatial_bayes._inference.cokriging.screening import measured_rows
from skspatial_bayes._inference.cokriging.space import JointSpace
from skspatial_bayes._inference.cokriging.starts import (
    fit_alone,
    pick_anchors,
    site_correlations,
    starting_values,
)
from skspatial_bayes._inference.cokriging.variances import VarianceSpace
from skspatial_bayes._inference.mean_terms import MeanTerms
from skspatial_bayes._inference.mixture import Mixture
from skspatial_bayes._inference.priors import Prior
from skspatial_bayes._inference.quantities import Quantity
from skspatial_bayes._inference.training import Training
from skspatial_bayes._inference.tuning.evidence import Evidence, Recipe, surrogate_nngp
from skspatial_bayes._inference.tuning.exploring import SITES_PER_PARAMETER
from skspatial_bayes._inference.tuning.learning import NO_SIGNAL
from skspatial_bayes._inference.tuning.log_posterior import LogPosterior
from skspatial_bayes._inference.tuning.marginalizing import Settings, check_nodes_fit, marginalize
from skspatial_bayes._inference.tuning.misfits import warn_of_no_convergence
from skspatial_bayes._inference.tuning.newton import Optimum
from skspatial_bayes._inputs.outputs import ONE_OUTPUT
from skspatial_bayes._inputs.span import Span
from skspatial_bayes._models.coregional.graph import ChannelGraph
from skspatial_bayes._models.coregional.means import noise_entries
from skspatial_bayes._models.coregional.survey import Survey
from skspatial_bayes._models.observations import Observations
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import warn
from skspatial_bayes._runtime.threads import progress

_ROUGH, _FINE = 0.1, 0.02  # in log posterior, far below what the data can tell apart
_MOST_RESTARTED = 60  # parameters
_MOST_PARAMETERS = 1000  # each Newton step takes time cubic in them
_MOST_ROUNDS = 8  # a bound on the work; the rounds end once the coefficients are settled
_SETTLED = 1.0  # the squared change in the coefficients, in their sds
_EXACT = 1e-11  # of an output's sum of squares: what its design leaves of it is rounding


class _Regression(NamedTuple):
    """Least squares for each output by itself. ``survey`` has the standardised outputs."""

    terms: MeanTerms
    alone: list[Prior]
    prior: CoefficientPrior
    survey: Survey
    coefficients: Coefficients

    @property
    def residuals(self) -> Floats:
        beta = self.coefficients.beta.reshape(len(self.alone), self.survey.design.shape[1])
        return self.survey.y - self.survey.design @ beta.T

    @property
    def varying(self) -> list[int]:
        """The outputs that have residuals to learn from, or all if none has."""
        varies = np.nansum(self.residuals**2, axis=0) > _EXACT * np.nansum(self.survey.y**2, axis=0)
        return np.flatnonzero(varies | ~varies.any()).tolist()


def _alone(training: Training, terms: MeanTerms, output: int) -> Evidence:
    """Return the evidence of one output, with the design centred as for all."""
    y = training.y[:, output]
    single = replace(training, y=y, noise=training.noise[:, output], outputs=ONE_OUTPUT)
    own = replace(terms, offset=terms.offset[output], scale=1.0)
    make_prior = partial(Prior.build, own, beta_prior=None, sigma2_prior=None)
    return Evidence(
        single[np.flatnonzero(~np.isnan(y))].under(own), Recipe(surrogate_nngp), make_prior
    )


def _regress(training: Training, trend: str | None, beta_prior: Any) -> _Regression:
    points, y, n_space = training.points, training.y, training.layout.n_space
    # Filled in with a value that was measured, a constant output stays constant.
    filled = np.where(np.isnan(y), np.nanmedian(y, axis=0), y)
    terms = MeanTerms.around(
        trend, points[:, :n_space], training.covariates, filled, training.layout.design
    )
    alone = [_alone(training, terms, a).prior for a in range(y.shape[1])]
    terms = replace(terms, scale=np.sqrt([prior.residual_variance for prior in alone]))
    rows, p = read_beta_prior(beta_prior, terms, y.shape[1]), len(terms.centre)
    priors = [
        CoefficientPrior.of(np.column_stack([rows[:, :p] * scale, mean]), terms, one.moments)
        for one, scale, mean in zip(alone, terms.scale, rows[:, p:].T)
    ]
    root = block_diag(*(one.basis for one in alone))
    moment = np.concatenate([one.moments.gram[:-1, -1] / s for one, s in zip(alone, terms.scale)])
    least_squares = Coefficients(root @ (moment @ root), root, 1.0, np.nan)
    columns = terms.design(points, training.covariates), (y - terms.offset) / terms.scale
    survey = Survey.of(points, n_space, *map(np.ascontiguousarray, (*columns, training.noise)))
    return _Regression(terms, alone, CoefficientPrior.joined(priors), survey, least_squares)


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


def _warn_if_sparse(regression: _Regression, labels: list[str], n_parameters: int) -> None:
    n_values = regression.survey.measured.sum(axis=0)
    n_left = n_values - [prior.n_flat for prior in regression.alone]
    if n_left.min() < SITES_PER_PARAMETER:
        fewest = int(n_left.argmin())
        warn(
            f"Output {labels[fewest]} has {n_values[fewest]} value(s) for "
            f"{regression.alone[fewest].n_flat} coefficient(s), too few to learn its variance and "
            "correlations from. They stay near their prior; inference='full' allows for that."
        )
    elif n_left.sum() < SITES_PER_PARAMETER * n_parameters:
        warn(
            f"The covariance has {n_parameters} parameters to learn from {n_values.sum():,} "
            "values, so intervals are too narrow. Set a small n_factors, or inference='full'."
        )


def fit_cokriging(
    given: Training, trend: str | None, n_factors: int | None, settings: Settings
) -> tuple[Mixture[CoregionalComponent], Span | None, float]:
    """Fit rows whose y and noise have a column for each output. The last result is the evidence."""
    (training, given_noise), outputs = measured_rows(given), given.outputs
    _check_size(len(outputs), n_factors := int(n_factors or len(outputs)))
    mean_noise = np.nanmean(training.noise + 0 * training.y, axis=0)  # the priors' unit of noise
    training = replace(training, noise=training.noise / mean_noise)
    terms, alone, prior, survey, _ = regression = _regress(training, trend, settings.beta_prior)
    check_nodes_fit(8.0 * len(training) * n_factors * (len(prior.basis) + n_factors + 5), settings)
    values = terms.design(given.points, given.covariates, given.y)
    rows = Observations(given.points, values, given_noise / mean_noise, given.layout.n_space)
    unseen = prior.unseen * np.sqrt(np.nanmean(survey.y**2, 0)).repeat(len(terms.centre))[:, None]
    log_units = float(survey.measured.sum(axis=0) @ np.log(terms.scale))

    def describe(point: Floats) -> dict[str, Quantity]:
        covariance = evidence.padded(space.decode(point))
        return coregional_quantities(covariance, outputs, terms.scale, mean_noise)

    def fit(point: Floats) -> CoregionalComponent:
        model, sums, found, learned = (
            at_mode if point is mode.point else evidence.solve(space.decode(point))
        )
        contrast = np.append(-found.beta, 1.0)
        deviance = sums.log_det + contrast @ sums.gram @ contrast + sums.n_rows * np.log(2 * np.pi)
        posterior = replace(found, root=np.hstack([found.root, unseen]))
        own = outputs, mean_noise, -log_units - float(deviance) / 2, incomplete, rows
        effects, size = evidence.effects, evidence.effects.size
        root = effects.laplace_root(learned.slopes.information, np.ones(size, bool))
        sds = 0.0 * effects.is_free
        sds[effects.is_free] = np.linalg.norm(root, axis=1)
        variances = np.array([effects.decode(learned.point).T, sds.T])
        return CoregionalComponent(terms, prior, model, posterior, *own, variances)

    with progress("Tuning") as advance:
        space, evidence, mode, at_mode = _tune(training, regression, n_factors, settings, advance)
        shares_noise = 1 < len(outputs) == n_factors
        incomplete = IncompleteRows.of(survey, evidence.graph.selector) if shares_noise else None
        objective = LogPosterior(space, evidence, advance)
        mixture, log_evidence = marginalize(objective, mode, settings.is_full, fit, describe)
    return mixture, find_span([(terms, one.moments) for one in alone]), log_evidence - log_units


def _tune(
    training: Training, regression: _Regression, n_factors: int, settings: Settings, on_pass: Any
) -> tuple[JointSpace, JointEvidence, Optimum, Solution]:
    varying, is_factor_model = regression.varying, n_factors < len(training.outputs)
    survey, m = regression.survey.of_outputs(varying), settings.n_neighbors
    correlations = site_correlations(survey, regression.residuals[:, varying])
    picks = pick_anchors(correlations, min(n_factors, len(varying)))
    alone = (_alone(training, regression.terms, varying[pick]) for pick in picks)
    effects = VarianceSpace(blocks := settings.choices[0].blocks, regression.terms.scale)
    learned = tuple(replace(block, variance="auto") for block in blocks)
    choices = [choice._replace(blocks=learned) for choice in settings.choices]
    anchors = [fit_alone(evidence, choices, on_pass) for evidence in alone]
    space = JointSpace([one.field for one in anchors], picks, len(varying), is_factor_model)
    starts = [space.encode(*values) for values in starting_values(correlations, picks, anchors)]
    selector = space.decode(starts[0]).blend(survey.counts.sum(axis=0)[picks])
    graph, every = ChannelGraph(survey.points, selector), space.in_use(space.usual)
    model = regression.survey, varying, regression.prior, graph, m, regression.coefficients
    evidence = JointEvidence(
        *model, *choose_terms(survey, graph, correlations, m), effects, effects.usual
    )
    if blocks:  # least squares has left them in the residuals
        evidence = replace(
            evidence, coefficients=evidence.solve(space.decode(starts[0])).coefficients
        )

    def maximize(evidence: JointEvidence, start: Floats, tolerance: float) -> Optimum:
        objective = LogPosterior(space, evidence, on_pass)
        return objective.maximize(start, every, tolerance * evidence.weight)

    mode = maximize(few := replace(evidence, terms=evidence.few_terms), starts[0], _ROUGH)
    for start in starts[1:] if space.size <= _MOST_RESTARTED else []:
        other = maximize(few, start, _ROUGH)
        mode = other if other.value > mode.value + _ROUGH else mode
    solution = evidence.solve(space.decode(mode.point))
    for _ in range(_MOST_ROUNDS):
        before = solution.coefficients
        evidence = replace(evidence, coefficients=before, variances=solution.variances.point)
        del solution  # its readings are as large as the data
        mode = maximize(evidence, mode.point, _FINE)
        solution = evidence.solve(space.decode(mode.point))
        shift = np.linalg.lstsq(before.root, solution.coefficients.beta - before.beta)[0]
        if shift @ shift < _SETTLED:
            break
    if not any(anchor.has_signal for anchor in anchors):
        warn(NO_SIGNAL)
    elif not mode.converged:
        warn_of_no_convergence(["the fields' ranges", "the loadings"])
    _warn_if_sparse(regression, training.outputs.labels, space.size)
    sampled = LogPosterior(space, evidence.unweighted(), on_pass)
    mode = mode._replace(slopes=sampled.expand(mode.point, np.arange(space.size), None))
    return space, evidence, mode, solution
