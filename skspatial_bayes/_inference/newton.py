"""Bounded Newton ascent on finite differences.

Each value of the evidence is a pass over the data, and it has a long, narrow ridge. In a few
dimensions Newton's method needs fewer passes than a quasi-Newton one, and can make them at once.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from skspatial_bayes._runtime.arrays import Bools, Floats

Objective: TypeAlias = Callable[[list[Floats]], Floats]
"""Evaluates a function at several points."""

MAX_ITERATIONS = 60
_SPACING = 0.01
_MAX_STEP = 2.0
_SMALL_STEP = 0.05


class Optimum(NamedTuple):
    point: Floats
    value: float
    converged: bool


def _blocked(direction: Floats, point: Floats, bounds: Floats) -> Bools:
    return np.where(direction < 0, point <= bounds[0], point >= bounds[1])


def derivatives(
    objective: Objective, point: Floats, value: float, bounds: Floats
) -> tuple[Floats, Floats]:
    """Return the gradient and the Hessian, less the cross terms of axes that a bound holds."""

    def differences(moves: list[Floats]) -> tuple[Floats, Floats]:
        values = objective([point + sign * move for sign in (1, -1) for move in moves])
        up, down = values.reshape(2, -1)
        return (up - down) / (2 * _SPACING), (up + down - 2 * value) / _SPACING**2

    axes = _SPACING * np.eye(len(point))
    gradient, bends = differences([*axes])
    hessian = np.diag(bends)
    if pairs := list(combinations(np.flatnonzero(~_blocked(gradient, point, bounds)), 2)):
        for (i, j), bend in zip(pairs, differences([axes[i] + axes[j] for i, j in pairs])[1]):
            hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    return gradient, hessian


def _newton_step(gradient: Floats, hessian: Floats, point: Floats, bounds: Floats) -> Floats:
    """Return an uphill step that does not push against a bound."""
    free = ~_blocked(gradient, point, bounds)
    while True:
        curvatures, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
        slopes = axes.T @ gradient[free]
        step = np.zeros(len(point))
        step[free] = axes @ (slopes / np.maximum(curvatures, np.abs(slopes) / _MAX_STEP + 1e-300))
        if not (free & _blocked(step, point, bounds)).any():
            return step
        free &= ~_blocked(step, point, bounds)


def maximize(objective: Objective, start: Floats, bounds: Floats, tolerance: float) -> Optimum:
    """Climb until a step gains less than ``tolerance``. ``bounds`` has a lower and an upper row."""

    def visit(candidate: Floats) -> tuple[Floats, float]:
        candidate = np.clip(candidate, *bounds)
        return candidate, float(objective([candidate])[0])

    point, value = visit(start)
    for _ in range(MAX_ITERATIONS):
        gradient, hessian = derivatives(objective, point, value, bounds)
        if not np.isfinite(hessian).all():
            break
        step = _newton_step(gradient, hessian, point, bounds)
        expected = float(gradient @ step + step @ hessian @ step / 2)
        trial, trial_value = visit(point + step)
        while not trial_value > value:
            step /= 4
            if gradient @ step < tolerance:
                return Optimum(point, value, True)
            trial, trial_value = visit(point + step)

        # Try longer steps where the surface flattens, as when a variance runs to zero, and shorter
        # ones after an overshoot.
        gain = trial_value - value
        factor = 2.0 if gain > 1.1 * expected else 0.5 if gain < 0.3 * expected else 1.0
        while factor != 1 and expected > tolerance and factor * np.abs(step).max() <= 2 * _MAX_STEP:
            other, other_value = visit(point + factor * step)
            if not other_value > trial_value:
                break
            step, trial, trial_value = factor * step, other, other_value

        point, value = trial, trial_value
        near_peak = abs(gain - expected) < 0.1 * expected and np.abs(step).max() < _SMALL_STEP
        if near_peak or gain < tolerance / 10 or max(gain, expected) < tolerance:
            return Optimum(point, value, True)
    return Optimum(point, value, False)
