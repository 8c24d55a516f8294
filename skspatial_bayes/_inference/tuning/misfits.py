"""Warn where a learned covariance suits the data badly."""

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspatial_bayes._inference.tuning.evidence import Evidence
from skspatial_bayes._inference.tuning.exploring import SITES_PER_PARAMETER, small_sample_of
from skspatial_bayes._inference.tuning.log_posterior import LogPosterior
from skspatial_bayes._inference.tuning.newton import Optimum
from skspatial_bayes._inference.tuning.search_space import SearchSpace
from skspatial_bayes._inputs.outputs import Outputs
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import warn

_MISFIT = np.log(1.4)  # of the leave-one-out errors' size to the claimed one, either way
_N_SUSPECTS = 3  # each costs a fit of its own
_UNLIKE = 0.03  # what an output gains in log evidence from a covariance of its own, for each row
_BY_CHANCE = 4.0  # and for each parameter


def warn_of_no_convergence(names: list[str]) -> None:
    warn(
        f"The search for {', '.join(names)} did not converge. Fix some of them, tune them with "
        "GridSearchCV, or use a simpler model.",
        ConvergenceWarning,
    )


def warn_of_misfit(subsample: Evidence, space: SearchSpace, optimum: Optimum, chosen: bool) -> None:
    """Warn if the leave-one-out errors are far from the size that the model claims."""
    varying, covariance = subsample.prior.outputs.varying, space.decode(optimum.point)
    if not len(varying) or (covariance.delta2 == 0 and subsample.rows.sites.repeats is not None):
        return
    selector = space.decode(optimum.start)  # whose neighbours are at hand
    model, posterior = subsample.fit(covariance, selector, scorer=True)
    errors = posterior.left_out_errors(model.precision())
    scores = (errors.values / posterior.student(errors)[0]).reshape(len(errors.values), -1)
    ratio = np.sqrt(np.mean(scores**2, axis=0)[varying].mean())
    if ratio > 0 and abs(np.log(ratio)) > max(_MISFIT, 5 / np.sqrt(len(scores))):
        advice = "No form of covariance='auto' suits them" if chosen else "Try covariance='auto'"
        warn(
            f"The leave-one-out errors are {ratio:.2g} times the size that the model claims, so "
            f"its intervals are too {'wide' if ratio < 1 else 'narrow'} near the data. {advice}."
        )


def warn_of_unlike_outputs(subsample: Evidence, space: SearchSpace, point: Floats) -> None:
    """Warn if some output would gain much from a covariance of its own."""
    small_sample = small_sample_of(subsample)
    outputs = subsample.prior.outputs
    covariance = space.decode(point)
    moving, alone = space.in_use(point), np.eye(len(outputs))[..., np.newaxis]
    if not (moving.any() and len(outputs.varying)):
        return
    found, posterior, _ = small_sample.sensitivity(space, point, np.flatnonzero(moving), covariance)

    def promise(j: int) -> float:
        squares = posterior.slopes(found, alone[j]) ** 2
        return float(np.sum(squares / np.maximum(found.information.diagonal(), 1e-300)))

    def gain(j: int) -> float:
        prior = replace(small_sample.prior, outputs=Outputs(alone[j]))
        with_prior = replace(small_sample, make_prior=lambda _: prior)
        objective = LogPosterior(space, with_prior, lambda: None)
        return objective.maximize(point, moving, 0.5).value - objective.value(point)

    gains = {j: gain(j) for j in sorted(outputs.varying, key=promise)[-_N_SUSPECTS:]}
    worst = max(gains, key=gains.__getitem__)
    if gains[worst] > _UNLIKE * len(small_sample.rows) + _BY_CHANCE * moving.sum():
        warn(
            f"The outputs share one range and one noise ratio, which suit output "
            f"{outputs.labels[worst]} badly: its map and intervals suffer. Use "
            "CokrigingRegressor, or fit each by itself with MultiOutputRegressor."
        )


def warn_if_overparameterized(space: SearchSpace, point: Floats, n_sites: int) -> None:
    n_parameters = space.in_use(point).sum()
    if len(space.form.terms) > 1 and n_sites < SITES_PER_PARAMETER * n_parameters:
        warn(
            f"The covariance has {n_parameters} parameters to learn from {n_sites} sites, which "
            "cannot pin them down. Use fewer terms, fix some values, or use covariance='auto'."
        )
