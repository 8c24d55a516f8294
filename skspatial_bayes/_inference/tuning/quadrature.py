"""Integrate over log phi and log delta2 on a lattice laid along the posterior's own axes."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from skspatial_bayes._inference.tuning.evidence import Evidence
from skspatial_bayes._inference.tuning.newton import by_differences, differences, maximize
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.threads import progress

# Independent log-normal priors, as (median, sd of the log), of phi times the data's diameter and of
# delta2 times the mean inverse noise weight.
HYPERPRIORS = {"phi": (10.0, 2.0), "delta2": (0.2, 2.5)}
_STEP = {1: 0.6, 2: 1.2}  # in posterior sds, by dimension
_DEPTH = 7.0  # the lattice ends where the log density has fallen by this much
_MAX_NODES = 200
_MOST_DISAGREEMENT = 0.01  # a normal density gives 0.004
_NEGLECTED_MASS = 1e-3


class Quadrature(NamedTuple):
    nodes: list[Covariance]
    weights: Floats
    log_evidence: float


def integrate(evidence: Evidence, mode: Covariance, names: Sequence[str]) -> Quadrature:
    """Return the posterior of the parameters in ``names`` as weighted nodes."""
    units = {
        "phi": evidence.diameter(mode.first._metric(mode.axes)),
        "delta2": evidence.rows.moments.mean_noise,
    }
    centre = np.log([HYPERPRIORS[name][0] / units[name] for name in names])
    sd = np.array([HYPERPRIORS[name][1] for name in names])

    def decode(point: Floats) -> Covariance:
        return mode.with_values(**dict(zip(names, np.exp(point).tolist())))

    with progress("Integrating") as advance:

        def log_density(points: list[Floats]) -> Floats:
            advance()
            log_prior = -(((points - centre) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
            return evidence.score(list(map(decode, points)), mode) + log_prior.sum(axis=1)

        start = np.log([mode.value(name) for name in names])
        bounds = centre + np.outer([-10, 10], sd)
        plain = np.eye(len(names))
        peak = maximize(by_differences(log_density, plain), start, bounds, tolerance=0.01)
        curvatures, axes = np.linalg.eigh(differences(log_density, *peak[:2], plain)[1])
        cell = axes * _STEP[len(names)] / np.sqrt(np.maximum(curvatures, 1.0))
        while (lattice := _flood(log_density, peak.point, cell)) is None:
            cell *= 1.5
        while _is_coarse(*lattice, peak.point, cell) and (
            finer := _flood(log_density, peak.point, cell / 1.5)
        ):
            lattice, cell = finer, cell / 1.5

    nodes, values = lattice
    weights = np.exp(values - logsumexp(values))
    order = np.argsort(weights)
    kept = order[np.cumsum(weights[order]) > _NEGLECTED_MASS][::-1]
    log_evidence = logsumexp(values) + np.linalg.slogdet(cell)[1]
    return Quadrature(
        list(map(decode, nodes[kept])), weights[kept] / weights[kept].sum(), log_evidence
    )


def _is_coarse(nodes: Floats, values: Floats, peak: Floats, cell: Floats) -> bool:
    """Tell whether the black and the white squares disagree, as on a narrow, curved ridge."""
    is_black = np.linalg.solve(cell, (nodes - peak).T).round().sum(axis=0) % 2 == 0
    has_room = np.count_nonzero(values > values.max() - _DEPTH) < _MAX_NODES / 3
    return bool(has_room and abs(2 * softmax(values)[is_black].sum() - 1) > _MOST_DISAGREEMENT)


def _flood(
    log_density: Callable[[list[Floats]], Floats], peak: Floats, cell: Floats
) -> tuple[Floats, Floats] | None:
    """Grow a lattice outwards while the density lasts, which follows a curved ridge too.

    Return its nodes and log densities, or None if it takes too many.
    """
    moves = np.array(list(product((-1, 0, 1), repeat=len(peak))))
    values: dict[tuple[int, ...], float] = {}
    frontier = [(0,) * len(peak)]
    while frontier:
        values.update(zip(frontier, log_density([peak + cell @ node for node in frontier])))
        floor = max(values.values()) - _DEPTH
        inside = [node for node, value in values.items() if value > floor]
        if len(inside) > _MAX_NODES:
            return None
        around = {tuple(near) for node in inside for near in (node + moves).tolist()}
        frontier = sorted(around - values.keys())
    return peak + np.array(list(values)) @ cell.T, np.array(list(values.values()))
