"""One partition's regression: ``eta = offset + Phi delta + X beta``, and its priors.

Coefficients are stacked as ``theta = (delta, beta)`` throughout, the intercept first in beta.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skspatial_bayes._likelihoods.base import Likelihood
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints


def sum_by(labels: Ints, values: Floats, n_labels: int = 0) -> Floats:
    """Sum the values that share a label."""
    return np.bincount(labels, values, n_labels).astype(float, copy=False)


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


@dataclass(frozen=True)
class Design:
    """The matrix ``[Phi, X]``, with Phi held once a site however many rows share it."""

    basis: Floats
    fixed: Floats
    site_of_row: Ints

    @property
    def n_basis(self) -> int:
        """Length of delta."""
        return self.basis.shape[1]

    @property
    def n_columns(self) -> int:
        """Length of theta."""
        return self.n_basis + self.fixed.shape[1]

    def times(self, theta: Floats) -> Floats:
        """``A @ theta``, for a vector or a matrix."""
        field = self.basis @ theta[: self.n_basis]
        return field.take(self.site_of_row, axis=0) + self.fixed @ theta[self.n_basis :]

    def transpose_times(self, values: Floats) -> Floats:
        """``A.T @ values``, for a vector or a matrix."""
        return np.concatenate([self.basis.T @ self._by_site(values), self.fixed.T @ values])

    def gram(self, weight: Floats) -> Floats:
        """``A.T @ diag(weight) @ A``."""
        scaled = self.basis * np.sqrt(self._by_site(weight))[:, None]
        gram = np.empty((self.n_columns, self.n_columns))
        m = self.n_basis
        gram[:m, :m] = scaled.T @ scaled
        gram[:, m:] = self.transpose_times(self.fixed * weight[:, None])
        gram[m:, :m] = gram[:m, m:].T
        return gram

    def row_variances(self, factor: Floats) -> Floats:
        """Diagonal of ``A @ factor @ factor.T @ A.T``, for an upper triangular factor."""
        m = self.n_basis
        own, shared = self.basis @ factor[:m, :m], self.times(factor[:, m:])
        return np.square(own).sum(axis=1)[self.site_of_row] + np.square(shared).sum(axis=1)

    @cached_property
    def _rows_are_sites(self) -> bool:
        return np.array_equal(self.site_of_row, np.arange(len(self.basis)))

    def _by_site(self, values: Floats) -> Floats:
        if self._rows_are_sites:
            return values
        if values.ndim == 2:
            return np.column_stack([self._by_site(column) for column in values.T])
        return sum_by(self.site_of_row, values, len(self.basis))


@dataclass(frozen=True)
class NormalPrior:
    """Prior of beta."""

    mean: Floats
    precision: Floats


@dataclass(frozen=True)
class LogNormalPrior:
    """Prior of sigma2 under which its logarithm is normal."""

    centre: float
    spread: float

    def log_density(self, log_sigma2: Floats | float) -> Floats | float:
        """Log density of ``log(sigma2)``, up to a constant."""
        return -(((log_sigma2 - self.centre) / self.spread) ** 2) / 2


@dataclass(frozen=True)
class InverseGammaPrior:
    """Prior of sigma2 under which its reciprocal is gamma."""

    shape: float
    scale: float

    def log_density(self, log_sigma2: Floats | float) -> Floats | float:
        """Log density of ``log(sigma2)``, up to a constant."""
        return -self.shape * log_sigma2 - self.scale * np.exp(-log_sigma2)


VariancePrior = LogNormalPrior | InverseGammaPrior


@dataclass(frozen=True)
class Problem:
    """A GLMM with ``delta ~ N(0, sigma2 I)``.

    ``unresolved`` is the variance at each site, over sigma2, that the knots miss. Predictions add
    it, so the fit must allow for it too: see `given`.
    """

    design: Design
    y: Floats
    offset: Floats
    weights: Floats
    likelihood: Likelihood
    beta_prior: NormalPrior
    unresolved: Floats | None = None

    @classmethod
    def of(
        cls, rows: Rows, basis: Floats | None, likelihood: Likelihood, beta_prior: NormalPrior
    ) -> Problem:
        """The problem with these basis values at the sites; ``None`` gives a plain GLM."""
        values = np.empty((len(rows.sites), 0)) if basis is None else basis
        design = Design(values, rows.fixed, rows.site_of_row)
        return cls(design, rows.y, rows.offset, rows.weights, likelihood, beta_prior)

    @property
    def prior_mean(self) -> Floats:
        """Prior mean of theta."""
        return np.concatenate([np.zeros(self.design.n_basis), self.beta_prior.mean])

    def prior_precision(self, sigma2: float) -> Floats:
        """Prior precision of theta."""
        m = self.design.n_basis
        precision = np.diag(np.full(self.design.n_columns, 1 / sigma2))
        precision[m:, m:] = self.beta_prior.precision
        return precision

    def given(self, sigma2: float) -> Problem:
        """Fold the effect of the unresolved variance into the design and the offset."""
        if self.unresolved is None:
            return self
        design = self.design
        gain, shift = self.likelihood.noise_effect(sigma2 * self.unresolved)
        fixed = design.fixed * gain[design.site_of_row, None]
        design = replace(design, basis=design.basis * gain[:, None], fixed=fixed)
        offset = self.offset + shift[design.site_of_row]
        return replace(self, design=design, offset=offset, unresolved=None)

    def eta(self, theta: Floats) -> Floats:
        """The linear predictor, offset included."""
        return self.offset + self.design.times(theta)

    def log_likelihood(self, eta: Floats) -> Floats:
        """Sum over the rows, which are on the last axis."""
        return self.likelihood.log_density(self.y, eta) @ self.weights

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        """Each row's part in the slope and the negated curvature of `log_likelihood`."""
        slope, curvature = self.likelihood.derivatives(self.y, eta)
        return self.weights * slope, self.weights * curvature
