"""The GP whose correlation is multiplied by a Wendland taper: a full-scale model with no knots."""

from dataclasses import dataclass, field

import numpy as np

from skspatial_bayes._models.full_scale import FullScaleGP
from skspatial_bayes._models.taper import wendland
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.persistence import saved


@saved("tapered")
@dataclass(eq=False)
class TaperedGP(FullScaleGP):
    """Correlation ends at the distance ``taper``."""

    knots: Floats = field(init=False, default_factory=lambda: np.empty((0, 0)))

    def tapering(self, distances: Floats) -> Floats:
        return wendland(distances / self.taper, len(self.covariance.axes))

    @property
    def effective_range(self) -> float:
        return self.covariance.first._effective_range(self.tapering)
