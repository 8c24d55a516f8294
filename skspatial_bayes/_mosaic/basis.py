"""Spatial basis functions, whose coefficients are independent with a common variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from skspatial_bayes._runtime.arrays import Bools, Floats
from skspatial_bayes._runtime.persistence import saved

# Keeps the knots' correlation matrix positive definite when two of them nearly coincide.
_JITTER = 1e-9


@saved("mosaic.exponential_basis")
@dataclass(frozen=True)
class ExponentialBasis:
    """The predictive process of a field with correlation ``exp(-distance / length)``."""

    knots: Floats
    length: float

    def radial(self, sites: Floats) -> Floats:
        """One bump for each knot: the columns among which the lasso chooses."""
        values = cdist(sites, self.knots)
        values *= -1 / self.length
        return np.exp(values, out=values)

    def evaluator(self) -> Callable[[Floats], Floats]:
        """Return the map from sites to basis values; factorises the knots' matrix once."""
        correlation = self.radial(self.knots) + _JITTER * np.eye(len(self.knots))
        whitener = invert_upper(linalg.cholesky(correlation, check_finite=False))
        return lambda sites: self.radial(sites) @ whitener

    def unresolved(self, values: Floats) -> Floats:
        """Share of the field's variance that the knots miss: 0 at a knot, 1 far away."""
        return np.maximum(1 - np.einsum("ij,ij->i", values, values), 0)

    def subset(self, keep: Bools) -> ExponentialBasis:
        """The basis on some of the knots."""
        return ExponentialBasis(self.knots[keep], self.length)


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
        """Nothing: the splines are the whole model."""
        return np.zeros(len(values))

    def subset(self, keep: Bools) -> ThinPlateBasis:
        """The basis on some of the knots."""
        return ThinPlateBasis(self.knots[keep], self.centre[keep], self.lower, self.upper)


Basis = ExponentialBasis | ThinPlateBasis


def invert_upper(factor: Floats) -> Floats:
    """Invert an upper triangular matrix."""
    return linalg.lapack.dtrtri(factor)[0] if factor.size else factor


def _thin_plate(sites: Floats, knots: Floats) -> Floats:
    squared = cdist(sites, knots, "sqeuclidean")
    return special.xlogy(squared, squared, out=squared) / 2
