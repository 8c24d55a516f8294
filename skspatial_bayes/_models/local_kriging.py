"""Kriging from a few neighbours, and joint draws of its errors."""

from dataclasses import replace

import numpy as np

from skspatial_bayes._geometry.sites import distinct_sites
from skspatial_bayes._kernels import sparse
from skspatial_bayes._kernels.gradients import Tangent, differentiate_terms
from skspatial_bayes._kernels.kriging import MIN_VARIANCE
from skspatial_bayes._kernels.lanes import LANES
from skspatial_bayes._models.base import ErrorSampler, Targets
from skspatial_bayes._models.covariance import Covariance, chunk_size
from skspatial_bayes._models.dense import covariance_root
from skspatial_bayes._models.neighborhoods import Neighborhoods, renumber
from skspatial_bayes._models.observations import Sites
from skspatial_bayes._models.statistics import Sensitivity, SingularError, Statistics
from skspatial_bayes._runtime.arrays import Floats, Ints, as_input
from skspatial_bayes._runtime.memo import Memo
from skspatial_bayes._runtime.threads import map_chunks

_DENSE_PRIOR_SITES = 600  # up to so many, an exact draw is cheap
_PRIOR_JITTER = 1e-10


def weighted_sum(weights: Floats, neighbors: Ints, values: Floats) -> Floats:
    """Return, for each row, the weighted sum of its neighbours' values."""
    out = np.empty((len(neighbors), values.shape[1]))
    sparse.gather(weights, neighbors, as_input(values), out)
    return out


def conditional_statistics(
    covariance: Covariance,
    points: Floats,
    values: Floats,
    noise: Floats,
    neighbors: Ints,
    start: int = 0,
) -> Statistics:
    """Sum the NNGP's terms of ``len(neighbors)`` sites from ``start`` on. Others only condition."""

    def summarize(rows: slice) -> Statistics:
        own = slice(start + rows.start, start + rows.stop)
        weights, variances = covariance.krige_locally(points, noise, points[own], neighbors[rows])
        variances += covariance.delta2 * noise[own] + covariance.jitter
        if not variances.min() > MIN_VARIANCE:
            raise SingularError
        innovations = values[own] - weighted_sum(weights, neighbors[rows], values)
        return Statistics.of_independent(innovations, variances)

    size = chunk_size(neighbors.shape[1])
    return Statistics.total(map_chunks(summarize, len(neighbors), size, "Likelihood"))


def conditional_sensitivity(
    covariance: Covariance,
    tangent: Tangent,
    points: Floats,
    values: Floats,
    noise: Floats,
    neighbors: Ints,
) -> Sensitivity:
    """As ``conditional_statistics``, with derivatives."""
    p, q = len(tangent.nugget_rates), values.shape[1]
    problem = (
        covariance.program_at(points),
        tangent,
        covariance.delta2,
        covariance.jitter,
        points,
        noise,
    )

    def summarize(rows: slice) -> Sensitivity:
        n_rows = rows.stop - rows.start
        lanes = -(-n_rows // LANES), LANES
        outputs = np.empty((1 + p, *lanes)), np.empty((1 + p, q, *lanes)), np.zeros((p, p, LANES))
        differentiate_terms(*problem, values, rows.start, neighbors[rows], *outputs)
        variances = outputs[0].reshape(1 + p, -1)[:, :n_rows]
        if not variances[0].min() > MIN_VARIANCE:
            raise SingularError
        innovations, lower = outputs[1].reshape((1 + p) * q, -1), outputs[2].sum(axis=2)
        products = (innovations @ innovations[:q].T).reshape(1 + p, q, q)
        return Sensitivity(
            Statistics(products[0], float(np.log(variances[0]).sum()), n_rows),
            products[1:] + products[1:].transpose(0, 2, 1),
            variances[1:].sum(axis=1),
            lower + np.tril(lower, -1).T,
        )

    # Small tasks share few rows between threads; on many, larger ones cost less to hand out.
    size = min(max(2048, len(neighbors) // 32), chunk_size(neighbors.shape[1]))
    return Sensitivity.total(map_chunks(summarize, len(neighbors), size, "Likelihood"))


def kriging_error_sampler(
    covariance: Covariance,
    neighborhoods: Neighborhoods,
    sources: Sites,
    targets: Targets,
    neighbors: Ints,
    weights: Floats,
) -> ErrorSampler:
    """Draw w0 - k'(w + e)[N] from the prior over the targets and the sources that they use."""
    used, neighbors = renumber(neighbors)
    noise_sd = np.sqrt(covariance.delta2 * sources.noise[used] + covariance.jitter)[:, np.newaxis]
    points = np.concatenate([sources.inputs[used], targets.inputs])
    draw_prior, site = prior_sampler(covariance, neighborhoods, points, targets)

    def draw(rng: np.random.Generator, n_draws: int) -> Floats:
        field = draw_prior(rng, n_draws)
        observed = field[site[: len(used)]] + noise_sd * rng.standard_normal((len(used), n_draws))
        return field[site[len(used) :]] - weighted_sum(weights, neighbors, observed)

    return draw


def prior_sampler(
    covariance: Covariance, like: Neighborhoods, points: Floats, targets: Targets
) -> tuple[ErrorSampler, Ints]:
    """Return draws of the field at the distinct points, and each point's place among those.

    The prior is an NNGP, or the full GP if it is small or the model is exact.
    """
    if points.shape[1] > len(covariance.axes):
        return _multiplied_sampler(covariance, like, points, targets), np.arange(len(points))
    first_rows, site = distinct_sites(points, covariance.axes.n_space)
    most_dense = _DENSE_PRIOR_SITES * (1 if covariance.has_one_distance else 4)
    if len(first_rows) <= most_dense or (like.complete and len(targets.points) <= 5000):
        return _dense_sampler(covariance, points[first_rows]), site
    return _nngp_sampler(covariance, like, points[first_rows], targets.memo), site


def _multiplied_sampler(
    covariance: Covariance, like: Neighborhoods, inputs: Floats, targets: Targets
) -> ErrorSampler:
    """Draw each field by itself, and add them up."""
    points, multipliers = np.split(inputs, [len(covariance.axes)], axis=1)
    parts = []
    for (field, variance), own in zip([(covariance, 1.0), *covariance.slopes], multipliers.T):
        if own.any():
            seen = points * field.program.transforms.any(axis=(0, 1))  # a slope may ignore time
            parts.append((np.sqrt(variance) * own, *prior_sampler(field, like, seen, targets)))
    return lambda rng, n_draws: sum(
        (a[:, None] * draw(rng, n_draws)[site] for a, draw, site in parts),
        np.zeros((len(inputs), 1)),
    )


def _dense_sampler(covariance: Covariance, points: Floats) -> ErrorSampler:
    root = covariance_root(covariance, points)
    return lambda rng, n_draws: root @ rng.standard_normal((root.shape[1], n_draws))


def _nngp_sampler(
    covariance: Covariance, like: Neighborhoods, points: Floats, memo: Memo
) -> ErrorSampler:
    # A smooth kernel with no nugget has huge weights, which would amplify rounding down the graph.
    prior, noise = replace(covariance, delta2=0.0, jitter=_PRIOR_JITTER), np.zeros(len(points))
    bare = Sites.bare(points, np.empty((len(points), 0)), noise, like.sites.n_space)
    sites = memo.get("prior", points.tobytes(), lambda: bare)  # which remember their graph
    m, selector = max(like.n_predict, 30 if prior.has_one_distance else 56), like.selector and prior
    graph = Neighborhoods(sites, prior.metric, m, m, "maxmin", 0, selector).graph()
    weights, variances = prior.krige_locally(points, noise, points, graph.neighbors)
    sd = np.sqrt(variances + prior.jitter)[:, np.newaxis]

    def draw(rng: np.random.Generator, n_draws: int) -> Floats:
        field = sd * rng.standard_normal((len(points), n_draws))
        sparse.propagate(weights, graph.neighbors, graph.order, field)
        return field

    return draw
