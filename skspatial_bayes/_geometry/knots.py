"""Lay knots over a set of points."""

import numpy as np

from skspatial_bayes._geometry.boxes import bounding_box
from skspatial_bayes._geometry.partitions import kmeans
from skspatial_bayes._geometry.sites import distinct_sites
from skspatial_bayes._geometry.tree import SiteTree
from skspatial_bayes._runtime.arrays import Floats

KNOT_METHODS = ("kmeans", "grid", "maxmin")


def place_knots(points: Floats, n_knots: int, method: str, seed: int = 0) -> Floats:
    """Return at most ``n_knots`` knots: the distinct points themselves if there are no more."""
    sites = points[distinct_sites(points)[0]]
    if len(sites) <= n_knots:
        return sites
    if method == "kmeans":
        return kmeans(sites, n_knots, seed)
    if method == "cells":  # the grid for a curved surface, which fills little of its box
        return _occupied_cells(sites, n_knots)
    if method == "grid":
        return _grid(bounding_box(sites), n_knots)
    radii = SiteTree(sites).maxmin_radii(n_exact=n_knots)
    return sites[np.argsort(-radii, kind="stable")[:n_knots]]


def _occupied_cells(sites: Floats, n_knots: int) -> Floats:
    """Return the sites' centroids in the finest cubic grid where they fill ``n_knots`` cells."""
    sites = sites[:: max(1, len(sites) // (100 * n_knots))]
    unit = (sites - bounding_box(sites)[0]) / np.ptp(bounding_box(sites), axis=0).max()
    labels = np.zeros(len(sites), dtype=np.intp)
    for n_across in np.geomspace(1, 4 * n_knots, 100):
        cells = np.floor(unit * n_across * (1 - 1e-9)) @ (4.0 * n_knots) ** np.arange(
            sites.shape[1]
        )
        finer = np.unique(cells, return_inverse=True)[1]
        if finer.max() >= n_knots:
            break
        labels = finer
    return np.column_stack([np.bincount(labels, axis) / np.bincount(labels) for axis in sites.T])


def _grid(box: Floats, n_knots: int) -> Floats:
    """Return the centres of at most ``n_knots`` cells, as square as the box allows."""
    widths = box[1] - box[0]
    counts = np.ones(len(widths), dtype=int)
    while True:
        axis = np.argmax(widths / counts)
        if counts.prod() // counts[axis] * (counts[axis] + 1) > n_knots:
            break
        counts[axis] += 1
    axes = [low + (np.arange(n) + 0.5) * width / n for low, width, n in zip(box[0], widths, counts)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
