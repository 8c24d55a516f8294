"""Simulated fields on the sampling designs that people use, and the exact GP's predictions."""

import numpy as np
from scipy import linalg

from skspatial_bayes.covariance import Exponential, Matern, SameSite
from tests import oracle


def at_random(rng, n, n_new):
    return rng.random((n, 2)), rng.random((n_new, 2))


def in_clusters(rng, n, n_new):
    centres = rng.random((30, 2))[np.arange(n) % 30]
    return centres + 0.015 * rng.standard_normal((n, 2)), rng.random((n_new, 2))


def on_lines(rng, n, n_new):
    return np.c_[np.arange(n) % 8 / 7, np.linspace(0, 1, n)], rng.random((n_new, 2))


def in_drillholes(rng, n, n_new):
    collars = rng.random((50, 2))[np.arange(n) % 50]
    return np.c_[collars, np.linspace(0, 0.4, n)], rng.random((n_new, 3)) * [1, 1, 0.4]


def around_a_gap(rng, n, n_new):
    points = rng.random((20 * n, 2))
    inside = np.hypot(*(points - 0.5).T) < 0.25
    return points[~inside][:n], points[inside][:n_new]


def at_stations(rng, n, n_new):
    """Half of the new rows are missing days, and half are at new stations."""
    places, n_days = rng.random((40, 2)), -(-(n + n_new // 2) // 30)
    rows = np.c_[np.tile(places, (n_days, 1)), np.repeat(np.arange(n_days), 40)]
    old = np.arange(len(rows)) % 40 < 30
    seen, unseen = rng.permutation(rows[old]), rng.permutation(rows[~old])
    return seen[:n], np.r_[seen[n : n + n_new // 2], unseen[: n_new - n_new // 2]]


DESIGNS = [at_random, in_clusters, on_lines, in_drillholes, around_a_gap, at_stations]
FIELDS = {"rough": {"nu": 0.5, "phi": 4.0}, "smooth": {"nu": 2.5, "phi": 12.0}}


def form_for(design, field, additive=False):
    if design is not at_stations:
        return Matern(anisotropy=None, **FIELDS[field])
    if not additive:
        return Matern(anisotropy=None, time_scale=0.05, **FIELDS[field])
    in_space = {"over": "space", "anisotropy": None, **FIELDS[field]}
    return (
        Matern(share=0.3, **in_space) * Exponential(over="time", phi=0.3)
        + Matern(share=0.3, **in_space)
        + Exponential(over="time", phi=0.3, share=0.3)
        + SameSite(share=0.1)
    )


def simulate(design, form, delta2, n=3000, n_new=1000, seed=0):
    """Return an estimator's settings, X, y, new X, new y, and the exact GP's mean and sd there."""
    rng = np.random.default_rng(seed)
    X, X_new = design(rng, n, n_new)
    points, timed = np.r_[X, X_new], design.__name__ == "at_stations"
    n_space = points.shape[1] - timed
    matrix = oracle.form_kernel(form, n_space)(points, points) + delta2 * np.eye(len(points))
    root, white = linalg.cholesky(matrix, lower=True), rng.standard_normal(len(points))
    y, mean, sd = root @ white, root[n:, :n] @ white[:n], np.linalg.norm(root[n:, n:], axis=1)
    settings = {"coords": list(range(n_space)), "time": 2 if timed else None}
    settings |= {"covariance": form, "delta2": delta2, "trend": None}
    return settings, X, y[:n], X_new, y[n:], mean, sd
