"""The model's own units: a map of unit width, and standardised covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from skspatial_bayes._geometry.boxes import bounding_box
from skspatial_bayes._runtime.arrays import Bools, Floats
from skspatial_bayes._runtime.persistence import saved

# On a grid, rounding error would break ties between knots or tiles differently in other units.
_RESOLUTION = 2.0**-32


@saved("mosaic.scaling")
@dataclass(frozen=True)
class Scaling:
    """Converts locations, covariates and coefficients between the user's units and the model's."""

    origin: Floats
    width: float
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, locations: Floats, covariates: Floats, weights: Floats) -> Scaling:
        """Measure the training rows."""
        lower, upper = bounding_box(locations)
        shares = weights / weights.sum()
        centre = shares @ covariates
        constant = np.ptp(covariates, axis=0) == 0
        centre[constant] = covariates[0, constant]
        sds = np.sqrt(shares @ (covariates - centre) ** 2)
        spread = np.where(constant, np.maximum(np.abs(centre), 1), sds)
        return cls(lower, float(np.max(upper - lower)) or 1.0, centre, spread)

    def points(self, locations: Floats) -> Floats:
        """Locations on the map of unit width."""
        return np.round((locations - self.origin) / self.width / _RESOLUTION) * _RESOLUTION

    def fixed(self, covariates: Floats) -> Floats:
        """A column of ones, then the standardised covariates."""
        return np.column_stack([np.ones(len(covariates)), (covariates - self.centre) / self.spread])

    @property
    def to_user(self) -> Floats:
        """The matrix that turns the model's beta into the user's."""
        matrix = np.diag(np.append(1, 1 / self.spread))
        matrix[0, 1:] = -self.centre / self.spread
        return matrix

    def identified(self, fixed: Floats) -> Bools:
        """Tell which of the user's coefficients no linear dependence among the columns affects."""
        values, vectors = linalg.eigh(fixed.T @ fixed)
        null_space = vectors[:, values < 1e-10 * values[-1]]
        drift = np.linalg.norm(self.to_user @ null_space, axis=1)
        return drift < 1e-6 * np.linalg.norm(self.to_user, axis=1)
