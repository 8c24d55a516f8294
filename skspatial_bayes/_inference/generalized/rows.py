"""Training rows in the model's units, grouped by site."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skspatial_bayes._runtime.arrays import Bools, Floats, Ints


def sum_by(labels: Ints, values: Floats, n_labels: int = 0) -> Floats:
    """Sum the values that share a label."""
    return np.bincount(labels, values, n_labels).astype(float, copy=False)


def merge_equal(table: Floats, weights: Floats) -> tuple[Ints, Floats]:
    """Return the first of each set of equal rows, in sorted order, and the set's total weight."""
    _, first, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return first, sum_by(group.ravel(), weights)


@dataclass(frozen=True)
class Rows:
    """Training rows. Row ``i`` lies at ``sites[site_of_row[i]]``; the sites are distinct.

    A row counts as many times as its weight.
    """

    sites: Floats
    site_of_row: Ints
    fixed: Floats
    y: Floats
    offset: Floats
    weights: Floats

    def columns(self, rows: Ints | Bools) -> tuple[Floats, Floats, Floats, Floats]:
        """Return what some rows hold beside their site."""
        return self.fixed[rows], self.y[rows], self.offset[rows], self.weights[rows]

    def merged(self) -> Rows:
        """Make equal rows one, so that a weight of k and k copies give the very same fit."""
        if len(self.y) == len(self.sites):
            return self
        table = np.column_stack([self.site_of_row, self.fixed, self.y, self.offset])
        first, weights = merge_equal(table, self.weights)
        return Rows(self.sites, self.site_of_row[first], *self.columns(first)[:3], weights)

    def split(self, site_sets: list[Ints]) -> list[Rows]:
        """Return the rows at each set of sites. The sets may overlap."""
        order = np.argsort(self.site_of_row, kind="stable")
        counts = np.bincount(self.site_of_row)
        starts = np.cumsum(counts) - counts
        subsets = []
        for sites in site_sets:
            local_site = np.repeat(np.arange(len(sites)), counts[sites])
            rank_at_site = np.arange(len(local_site)) - np.searchsorted(local_site, local_site)
            rows = order[starts[sites][local_site] + rank_at_site]
            subsets.append(Rows(self.sites[sites], local_site, *self.columns(rows)))
        return subsets
