"""From the parameters' mode to a fitted mixture, for ``inference="empirical"`` or ``"full"``."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skspatial_bayes._inference.mixture import Mixture, Part, map_components
from skspatial_bayes._inference.quantities import Quantity
from skspatial_bayes._inference.tuning.log_posterior import LogPosterior
from skspatial_bayes._inference.tuning.newton import Optimum
from skspatial_bayes._inference.tuning.quadrature import MOST_NODES, integrate
from skspatial_bayes._inference.tuning.search_space import Space, Specification
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import check_memory

Describe: TypeAlias = Callable[[Floats], dict[str, Quantity]]

INFERENCES = ("empirical", "full")
_NUDGE = 1e-4


def linearize(describe: Describe, point: Floats, root: Floats) -> dict[str, Floats]:
    """Return each quantity's error on its link's scale, as weights of shared standard normals."""
    centre, ends = describe(point), [describe(point + _NUDGE * axis) for axis in root.T]
    errors = {
        name: quantity.distances([end.get(name, quantity) for end in ends]) / _NUDGE
        for name, quantity in centre.items()
    }
    return {name: error for name, error in errors.items() if np.abs(error).sum() > 1e-7}


def errors_at(space: Space, mode: Optimum, describe: Describe) -> dict[str, Floats]:
    """Return the errors under the normal approximation at a mode."""
    root = space.laplace_root(mode.slopes.information, space.in_use(mode.point))
    return linearize(describe, mode.point, root) if root.size else {}


class Settings(NamedTuple):
    choices: list[Specification]
    n_neighbors: int
    beta_prior: Any
    is_full: bool


def check_nodes_fit(n_bytes: float, settings: Settings) -> None:
    """Refuse a mixture that would be too large, given the size of one component."""
    if settings.is_full:
        check_memory(MOST_NODES * n_bytes, "inference='full'", "For so many rows, use 'empirical'.")


def marginalize(
    objective: LogPosterior,
    mode: Optimum,
    is_full: bool,
    fit: Callable[[Floats], Part],
    describe: Describe,
) -> tuple[Mixture[Part], float]:
    """Return the posterior and its log evidence, given how to ``fit`` and ``describe`` a point.

    Unless it ``is_full``, predictions take the parameters as known, and the summary their errors.
    """
    space = objective.space
    if not (is_full and space.size):
        component = replace(fit(mode.point), errors=errors_at(space, mode, describe))
        return Mixture([component], np.ones(1)), component.log_evidence
    points, weights, log_evidence = integrate(objective, mode, space.decode(mode.point))
    return Mixture(map_components(fit, [*points]), weights, central=0), log_evidence
