"""Spatial basis functions, whose coefficients are independent with a common variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._runtime.arrays import Bools, Floats
from skspatial_bayes._runtime.persistence import saved
from skspatial_bayes.covariance import Matern
from skspatial_bayes.covariance._domain import Axes

# Keeps the knots' correlation matrix positive definite when two of them nearly coincide.
_JITTER = 1e-9


@saved("mosaic.exponential_basis")
@dataclass(frozen=True)
class MaternBasis:
    """The predictive process of a Matern field of decay ``1 / length`` and smoothness ``nu``."""

    knots: Floats
    length: float
    nu: float = 0.5

    @cached_property
    def _covariance(self) -> Covariance:
        form = Matern(nu=self.nu, phi=1 / self.length, anisotropy=None)
        return Covariance(form, Axes(self.knots.shape[1]), 0.0)

    def radial(self, sites: Floats) -> Floats:
        """One bump for each knot: the columns among which the lasso chooses."""
        if not len(self.knots):
            return np.empty((len(sites), 0))
        return self._covariance.matrix(sites, np.array(self.knots))

    def evaluator(self) -> Callable[[Floats], Floats]:
        """Return the map from sites to basis values; factorises the knots' matrix once."""
        correlation = self.radial(self.knots) + _JITTER * np.eye(len(self.knots))
        whitener = invert_upper(linalg.cholesky(correlation, check_finite=False))
        return lambda sites: self.radial(sites) @ whitener

    def unresolved(self, values: Floats) -> Floats:
        """Share of the field's variance that the knots miss: 0 at a knot, 1 far away."""
        return np.maximum(1 - np.einsum("ij,ij->i", values, values), 0)

    def subset(self, keep: Bools) -> MaternBasis:
        """The basis on some of the knots."""
        return replace(self, knots=self.knots[keep])


@saved("mosaic.thin_plate_basis")
@dataclass(frozen=True)
class ThinPlateBasis:
    """Thin-plate splines ``r^2 log r``, less their means over the fitted sites.

    The splines grow without bound, so beyond the box of the fitted sites they keep the
    value that they have on its edge.
    """

    knots: Floats
    centre: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def over(cls, sites: Floats, knots: Floats) -> ThinPlateBasis:
        """The basis for a fit at ``sites``."""
        centre = _thin_plate(sites, knots).mean(axis=0)
        return cls(knots, centre, sites.min(axis=0), sites.max(axis=0))

    def radial(self, sites: Floats) -> Floats:
        """One spline for each knot."""
        return _thin_plate(np.clip(sites, self.lower, self.upper), self.knots) - self.centre

    def evaluator(self) -> Callable[[Floats], Floats]:
        """Return the map from sites to basis values."""
        return self.radial

    def unresolved(self, values: Floats) -> Floats:
        """Nothing that grows with sigma2. What splines miss is the patch's ``missed``."""
        return np.zeros(len(values))

    def subset(self, keep: Bools) -> ThinPlateBasis:
        """The basis on some of the knots."""
        return ThinPlateBasis(self.knots[keep], self.centre[keep], self.lower, self.upper)


Basis = MaternBasis | ThinPlateBasis


def invert_upper(factor: Floats) -> Floats:
    """Invert an upper triangular matrix."""
    return linalg.lapack.dtrtri(factor)[0] if factor.size else factor


def _thin_plate(sites: Floats, knots: Floats) -> Floats:
    squared = cdist(sites, knots, "sqeuclidean")
    return special.xlogy(squared, squared, out=squared) / 2
