"""Bounded Newton ascent in a trust region.

Each value of the evidence is a pass over the data, and it has a long, narrow ridge, so curvature is
worth having. The NNGP gives its Fisher information in the same pass; other models take differences.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import lsq_linear

from skspatial_bayes._models.statistics import Expansion
from skspatial_bayes._runtime.arrays import Floats

Objective: TypeAlias = Callable[[list[Floats]], Floats]
"""Evaluates a function at several points."""

Visit: TypeAlias = Callable[[Floats], tuple[float, Callable[[], Expansion]]]
"""Returns the value at a point, and a way to its slopes, which a rejected point never needs.

The value is NaN where only slopes can be trusted, as under EP.
"""

MAX_ITERATIONS = 100
_SPACING = 0.01  # of a finite difference: large beside rounding, and small beside a step of 1
_MAX_CROSSED = 3  # dimensions; beyond them, differences follow axes that are about independent
_RADII = (1.0, 3.0)  # the first and the largest
_SMALL_STEP, _TINY_STEP = 0.05, 0.01  # within these, the quadratic model needs no check
_SECANT_STEP = 0.7  # over a longer step the curvature itself changes
_N_SECANTS = 4  # older ones describe the curvature elsewhere
_RIDGE = 1e-3  # the least curvature: below that of the widest prior


class Optimum(NamedTuple):
    """The end of a search from ``start``. ``slopes`` were taken there, or a small step away."""

    point: Floats
    value: float
    converged: bool
    start: Floats
    slopes: Expansion


def differences(objective: Objective, point: Floats, value: float, axes: Floats) -> Expansion:
    """Differentiate along the orthonormal rows of ``axes``."""

    def along(moves: list[Floats]) -> tuple[Floats, Floats]:
        values = objective([point + sign * _SPACING * move for sign in (1, -1) for move in moves])
        up, down = values.reshape(2, -1)
        with np.errstate(invalid="ignore"):
            return (up - down) / (2 * _SPACING), (2 * value - up - down) / _SPACING**2

    gradient, bends = along([*axes])
    curvature = np.diag(bends)
    if 1 < len(axes) <= _MAX_CROSSED:
        pairs = list(combinations(range(len(axes)), 2))
        for (i, j), bend in zip(pairs, along([axes[i] + axes[j] for i, j in pairs])[1]):
            curvature[i, j] = curvature[j, i] = (bend - bends[i] - bends[j]) / 2
    return Expansion(value, gradient @ axes, axes.T @ curvature @ axes)


def by_differences(objective: Objective, axes: Floats) -> Visit:
    """Visit a function that has no derivatives of its own."""

    def visit(point: Floats) -> tuple[float, Callable[[], Expansion]]:
        value = float(objective([point])[0])
        return value, partial(differences, objective, point, value, axes)

    return visit


def _root(curvature: Floats, secants: list[tuple[Floats, Floats]]) -> Floats:
    """Return R such that R'R is a positive curvature that agrees with the latest gradients.

    Where the model is wrong for the data, its information is not the Hessian, and scoring crawls.
    """
    bends, axes = np.linalg.eigh(curvature)
    curvature = (axes * (np.abs(bends) + _RIDGE)) @ axes.T
    for step, fall in secants:  # BFGS, with Powell's damping
        expected = curvature @ step
        modelled, seen = step @ expected, step @ fall
        if seen < 0.2 * modelled:
            fall = expected + 0.8 * modelled / (modelled - seen) * (fall - expected)
        curvature += np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / modelled
    bends, axes = np.linalg.eigh(curvature)
    return np.sqrt(np.maximum(bends, _RIDGE))[:, np.newaxis] * axes.T


def maximize(visit: Visit, start: Floats, bounds: Floats, tolerance: float) -> Optimum:
    """Maximise until a step promises less than ``tolerance``. ``bounds`` has two rows."""
    point, radius = np.clip(start, *bounds), _RADII[0]
    value, expand = visit(point)
    slopes, secants, kept = expand(), list[tuple[Floats, Floats]](), 0.0
    for _ in range(MAX_ITERATIONS):
        if np.isinf(value) or not np.isfinite(slopes.information).all():
            break
        box = np.maximum(bounds[0] - point, -radius), np.minimum(bounds[1] - point, radius)
        gradient, root = slopes.gradient, _root(slopes.information, secants[-_N_SECANTS:])
        step = lsq_linear(root, np.linalg.solve(root.T, gradient), box, "bvls").x
        promise = gradient @ step - np.sum((root @ step) ** 2) / 2
        length, trial = np.abs(step).max(), np.clip(point + step, *bounds)
        # After a tiny step, the slopes' own error leaves under a tenth of what it promised.
        if promise < tolerance * (10 if length < _TINY_STEP and kept > 0.8 else 1):
            return Optimum(trial if length < _SMALL_STEP else point, value, True, start, slopes)
        trial_value, expand = visit(trial)
        # Without values, the trapezoid rule judges a step, and the next one undoes a bad one.
        gain = (gradient + expand().gradient) @ step / 2 if np.isnan(value) else trial_value - value
        kept = gain / promise
        radius = min(2 * radius, _RADII[1]) if kept > 0.6 else radius if kept > 0.2 else length / 3
        if not (kept > 0 or np.isnan(value)):
            continue
        if abs(kept - 1) < 0.05 and promise < 100 * tolerance and length < _SMALL_STEP:
            return Optimum(trial, trial_value, True, start, slopes)
        point, value, slopes = trial, trial_value, expand()
        secants = [*secants, (step, gradient - slopes.gradient)] if length < _SECANT_STEP else []
    return Optimum(point, value, False, start, slopes)
