"""Learn every "auto" by maximising the evidence.

An NNGP explores a sample of the sites, and settles the form and the metric (anisotropy and time
scale). The estimator's own model then polishes the other parameters, on all rows, or on as
many as it needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspatial_bayes._inference.tuning.choosing import choose_form
from skspatial_bayes._inference.tuning.climbing import Climber
from skspatial_bayes._inference.tuning.evidence import Evidence
from skspatial_bayes._inference.tuning.exploring import lift_noise, stretch_penalty
from skspatial_bayes._inference.tuning.misfits import (
    warn_if_overgrown,
    warn_of_misfit,
    warn_of_unlike_outputs,
)
from skspatial_bayes._inference.tuning.newton import Optimum
from skspatial_bayes._inference.tuning.search_space import (
    METRIC_PARAMETERS,
    SearchSpace,
    Specification,
)
from skspatial_bayes._inference.tuning.starts import best_ranges
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import warn
from skspatial_bayes._runtime.threads import progress

_MILD_STRETCH = 0.2  # on the log scale: ranges that differ by half
_WORTHWHILE = 1e-3  # in log evidence for each row: a thousandth of the predictive sd
_MIN_SIGNAL = 3.0  # gain in log evidence over independent rows
_CLEAR_SIGNAL = 1000.0  # the same, on a sample that need not grow
NO_SIGNAL = (
    "The data show no spatial signal: independent noise explains the residuals about as well. "
    "Check coords, or use ConjugateLinearRegressor."
)


class Learned(NamedTuple):
    """A covariance, and the number of the specification that it came from."""

    choice: int
    covariance: Covariance


def learn_covariance(
    evidence: Evidence, choices: list[Specification], pilot_only: bool = False
) -> Learned:
    """Choose one of the specifications, simplest first, and maximise its evidence.

    With ``pilot_only`` the last climb, over all rows, is left out.
    """
    if len(choices) == 1 and not choices[0].free:
        return Learned(0, SearchSpace(choices[0]).decode(np.empty(0)))
    pilot = evidence.pilot()
    if len(choices) > 1 or choices[0].free.intersection(METRIC_PARAMETERS):
        pilot = pilot.without_outliers()  # one wild value could bend the map to isolate itself
    with progress("Tuning") as advance:
        choice, space, optimum = choose_form(evidence, pilot, choices, advance)
        if not space.size:
            return Learned(choice, space.decode(optimum.point))
        explored = optimum
        optimum, evidence = _polish(space, evidence, pilot, optimum, advance, pilot_only)

    if not pilot_only:
        if "delta2" in choices[choice].free and lacks_signal(evidence, optimum.value):
            warn(NO_SIGNAL)
        elif not optimum.converged:
            warn(
                f"The search for {', '.join(space.names)} did not converge. Fix some of them, or "
                "tune them with GridSearchCV.",
                ConvergenceWarning,
            )
        elif choices[choice].integrable:
            warn_of_misfit(pilot, space, explored, chosen=len(choices) > 1)
        if pilot.prior.outputs.shape:
            warn_of_unlike_outputs(pilot, space, explored.point)
        warn_if_overgrown(space, optimum.point, len(pilot.rows.sites.points))
    return Learned(choice, space.decode(optimum.point))


def _polish(
    space: SearchSpace,
    evidence: Evidence,
    pilot: Evidence,
    explored: Optimum,
    on_pass: Callable[[], object],
    pilot_only: bool,
) -> tuple[Optimum, Evidence]:
    """Go on from the pilot's optimum, with the metric held, under the estimator's own model.

    Return the optimum, and the evidence of the last climb.
    """
    explorer, point, recipe = Climber(space, pilot, on_pass), explored.point, evidence.recipe
    shape, information = explorer.shape, None
    if recipe.explorer is not None and shape.any():
        information = explorer.expand(point, np.flatnonzero(shape), space.decode(point))[1][1]
    if recipe.trial_sites is not None:
        trial = Climber(space, evidence.sample(recipe.trial_sites, recipe.clustered), on_pass)
        value, start = best_ranges(space, point, lambda at: trial.score(at, space.decode(point)))
        start = start if value > trial.value(point) else point
        explored = trial.climb(start, shape, information=information)
        if trial.evidence is evidence:
            return explored, evidence
    if pilot_only:
        return explored, pilot
    n_sites = recipe.enough_sites
    while True:
        some = evidence if n_sites is None else evidence.sample(n_sites, recipe.clustered)
        climber, start = Climber(space, some, on_pass), explored.point
        if len(pilot.rows) < len(evidence.rows):
            if information is None:
                start = lift_noise(climber, _confirm(climber, start), shape)
            else:
                start = lift_noise(climber, start, None)
        explored = climber.climb(start, shape, information=information)
        if some is evidence or explored.value - some.without_field() > _CLEAR_SIGNAL:
            return explored, some
        n_sites = 4 * len(some.rows.sites.points)


def _confirm(climber: Climber, point: Floats) -> Floats:
    """Drop a mild anisotropy that all rows do not bear out: it may be the sample's alone."""
    for group in climber.space.optional_groups():
        if 0 < np.abs(point[group]).max() < _MILD_STRETCH:
            isotropic = point.copy()
            isotropic[group] = 0
            n_rows = len(climber.evidence.rows)
            penalty = max(stretch_penalty(len(group), n_rows), _WORTHWHILE * n_rows)
            if not climber.value(isotropic) + penalty < climber.value(point):
                point = isotropic
    return point


def lacks_signal(evidence: Evidence, log_evidence: float) -> bool:
    constant = not evidence.rows.moments.gram.diagonal()[len(evidence.prior.basis) :].any()
    return constant or log_evidence - evidence.without_field() < _MIN_SIGNAL
