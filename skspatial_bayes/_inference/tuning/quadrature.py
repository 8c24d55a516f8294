"""Integrate over all learned parameters, with weighted nodes around the posterior's mode.

One or two parameters get a lattice. For more, a lattice would be too large, and the nodes are
quasi-random: an adaptive importance sample (Cornuet et al. 2012).
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtri, softmax

from skspatial_bayes._inference.tuning.log_posterior import LogPosterior
from skspatial_bayes._inference.tuning.newton import Objective, Optimum
from skspatial_bayes._runtime.arrays import Floats

_STEP = {1: 0.6, 2: 1.2}  # of the lattice, in posterior sds, by dimension
_DEPTH = 7.0  # it ends where the log density has fallen by this much
_MOST_LATTICE_NODES = 200  # each node is a model that every prediction evaluates
_MOST_DISAGREEMENT = 0.01  # a normal density gives 0.004
_BATCH, _MOST_BATCHES = 128, 16
_TAIL_DF = 8  # of the proposal: a range's posterior has a heavier tail than its curvature suggests
_FLATTENING = 0.3  # the proposal is fitted to the posterior to the power of 1 less this
MOST_NODES = 160  # as for the lattice
_FEWEST_NODES = 20  # effective ones; fewer would show little of the spread
_NEGLECTED_MASS = 1e-3  # far below the 2.5% in an interval's tail


class Quadrature(NamedTuple):
    points: Floats
    weights: Floats
    log_evidence: float


def integrate(objective: LogPosterior, mode: Optimum, selector: Any) -> Quadrature:
    """Return the posterior of the coordinates that are in use at the mode, which comes first."""
    space, moving = objective.space, objective.space.in_use(mode.point)
    root = space.laplace_root(mode.slopes.information, moving)

    def log_density(nodes: list[Floats]) -> Floats:
        points, values = mode.point + nodes @ root.T, np.full(len(nodes), -np.inf)
        inside = ((space.bounds[0] <= points) & (points <= space.bounds[1])).all(axis=1)
        if inside.any():
            values[inside] = objective.score([*points[inside]], selector)
        return values

    size = root.shape[1]
    nodes, masses = (_lattice if size in _STEP else _importance_sample)(log_density, size)
    weights = softmax(masses)
    if size not in _STEP:
        # In many dimensions a few nodes would take all the weight. Flatter weights then give the
        # sample as it was drawn, rather than one point of it.
        weights = _thinned(_tempered(masses, _FEWEST_NODES), nodes[:, 0])
    order = 1 + np.argsort(weights[1:])
    kept = np.append(0, order[np.cumsum(weights[order]) > _NEGLECTED_MASS][::-1])
    weights[0] = max(weights[0], np.finfo(float).tiny)
    volume = np.linalg.slogdet(root[moving] / space.prior_sds[moving, np.newaxis])[1]
    log_evidence = logsumexp(masses) + volume - size / 2 * np.log(2 * np.pi)
    points = mode.point + nodes[kept] @ root.T
    return Quadrature(points, weights[kept] / weights[kept].sum(), float(log_evidence))


def _effective_count(log_weights: Floats) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2))


def _tempered(log_weights: Floats, n_effective: float) -> Floats:
    """Return the weights, to the highest power up to 1 that leaves so many effective nodes."""

    def excess(power: float) -> float:
        return _effective_count(power * log_weights) - n_effective

    least = 1e-12
    power = 1 if excess(1) >= 0 else least if excess(least) <= 0 else brentq(excess, least, 1)
    return softmax(power * log_weights)


def _thinned(weights: Floats, positions: Floats) -> Floats:
    """Keep the heavy nodes, and a systematic sample of the light (Fearnhead and Clifford 2003)."""
    if np.count_nonzero(weights > 1e-12) <= MOST_NODES:
        return weights
    least = brentq(lambda w: np.minimum(weights / w, 1).sum() - MOST_NODES, 1e-12, 1)
    order, thinned = np.argsort(positions), weights.copy()
    light = order[weights[order] < least]
    thinned[light] = least * np.diff(np.rint(np.cumsum(weights[light]) / least), prepend=0)
    return thinned


def _importance_sample(log_density: Objective, size: int) -> tuple[Floats, Floats]:
    """Return nodes and their log masses. Each batch is from a Student-t fitted to the rest."""
    from scipy.stats import chi2, multivariate_t, qmc  # slow to import

    sequence, proposals = qmc.Sobol(size + 1, seed=0), list[Any]()
    nodes, values = np.empty((0, size)), np.empty(0)
    centre, spread = np.zeros(size), np.eye(size)
    for _ in range(_MOST_BATCHES):
        uniform = sequence.random(_BATCH // 2)
        white = ndtri(uniform[:, 1:]) / np.sqrt(chi2.ppf(uniform[:, :1], _TAIL_DF) / _TAIL_DF)
        batch = centre + np.vstack([white, -white]) @ np.linalg.cholesky(spread).T
        batch[0] *= bool(proposals)  # the first node is the mode
        proposals.append(multivariate_t(centre, spread, _TAIL_DF))
        nodes, values = np.vstack([nodes, batch]), np.append(values, log_density([*batch]))
        masses = values - logsumexp([one.logpdf(nodes) for one in proposals], 0) - np.log(_BATCH)
        # A flattened posterior is fitted, or tails that the first batches missed would stay missed.
        flat = masses - np.where(np.isinf(values), 0, _FLATTENING * values)
        weights = _tempered(flat, _FEWEST_NODES)
        trust = 1 / (1 + 2 * size * np.sum(weights**2))  # the last fit counts as 2 * size nodes
        centre, before = trust * weights @ nodes + (1 - trust) * centre, spread
        spread = trust * (weights * (nodes - centre).T) @ (nodes - centre) + (1 - trust) * before
        is_stable = np.trace(np.linalg.solve(before, spread)) < 1.05 * size
        if is_stable and _effective_count(masses) >= MOST_NODES:
            break
    return nodes, masses


def _lattice(log_density: Objective, size: int) -> tuple[Floats, Floats]:
    """Return nodes and their log masses."""
    step = _STEP[size]
    while (found := _flood(log_density, step, size)) is None:
        step *= 1.5
    while _is_coarse(*found) and (finer := _flood(log_density, step / 1.5, size)):
        found, step = finer, step / 1.5
    return step * found[0], found[1] + size * np.log(step)


def _is_coarse(nodes: Floats, values: Floats) -> bool:
    """Tell whether the black and the white squares disagree, as on a narrow, curved ridge."""
    is_black = nodes.sum(axis=1) % 2 == 0
    has_room = np.count_nonzero(values > values.max() - _DEPTH) < _MOST_LATTICE_NODES / 3
    return bool(has_room and abs(2 * softmax(values)[is_black].sum() - 1) > _MOST_DISAGREEMENT)


def _flood(log_density: Objective, step: float, size: int) -> tuple[Floats, Floats] | None:
    """Grow a lattice outwards while the density lasts, which follows a curved ridge too.

    Return its nodes, in steps, and their log densities, or None if it takes too many.
    """
    moves = np.array(list(product((-1, 0, 1), repeat=size)))
    values: dict[tuple[int, ...], float] = {}
    frontier = [(0,) * size]
    while frontier:
        values.update(zip(frontier, log_density([*(step * np.array(frontier))])))
        floor = max(values.values()) - _DEPTH
        inside = [node for node, value in values.items() if value > floor]
        if len(inside) > _MOST_LATTICE_NODES:
            return None
        around = {tuple(near) for node in inside for near in (node + moves).tolist()}
        frontier = sorted(around - values.keys())
    return np.array(list(values)), np.array(list(values.values()))
