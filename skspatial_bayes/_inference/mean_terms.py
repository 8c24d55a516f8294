"""The columns of the mean, centred so that large offsets cost no precision."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.persistence import saved

TRENDS = ("constant", "linear", None)


def _centres(columns: Floats) -> list[float]:
    # A constant column must centre to exactly zero, or its rounding error would be fitted.
    return [c[0] if c.min() == c.max() else c.mean() for c in columns.T]


@saved("mean_terms")
@dataclass(frozen=True)
class MeanTerms:
    """The design is the intercept, the coordinates of a linear trend, then the covariates.

    ``centre`` is subtracted from the design and ``offset`` from y, which moves the intercept.
    """

    trend: str | None
    n_space: int
    centre: Floats
    offset: Any

    @classmethod
    def around(cls, trend: str | None, locations: Floats, covariates: Floats, y: Floats) -> Self:
        n_space, outputs = locations.shape[1], y.reshape(len(y), -1)
        offsets = np.array(_centres(outputs)) if trend else np.zeros(outputs.shape[1])
        centre = [0.0, *(_centres(locations) if trend == "linear" else []), *_centres(covariates)]
        centres = np.array(centre) if trend else np.zeros(covariates.shape[1])
        return cls(trend, n_space, centres, offsets if y.ndim == 2 else offsets[0])

    def design(self, points: Floats, covariates: Floats, y: Floats | None = None) -> Floats:
        """Return the centred design, followed by the centred y if that is given."""
        columns = [np.ones(len(points))] if self.trend else []
        columns += [*points.T[: self.n_space]] if self.trend == "linear" else []
        columns += [*covariates.T]
        outputs = (
            np.empty((len(points), 0)) if y is None else y.reshape(len(y), np.size(self.offset))
        )
        matrix = np.empty((len(points), len(columns) + outputs.shape[1]))
        for j, (column, centre) in enumerate(zip(columns, self.centre)):
            np.subtract(column, centre, out=matrix[:, j])
        if y is not None:
            np.subtract(outputs, self.offset, out=matrix[:, len(columns) :])
        return matrix

    def uncentring(self) -> tuple[Floats, Floats]:
        """Return T and t such that the user's beta is T @ (centred beta) + t."""
        matrix, shift = (
            np.eye(len(self.centre)),
            np.zeros(self.centre.shape + np.shape(self.offset)),
        )
        if self.trend:
            matrix[0] -= self.centre
            shift[0] = self.offset
        return matrix, shift

    def padding(self) -> Floats:
        """Return the map from beta to (intercept, coordinates, covariates), with 0 if absent."""
        n_trend = {None: 0, "constant": 1, "linear": 1 + self.n_space}[self.trend]
        identity = np.eye(1 + self.n_space + len(self.centre) - n_trend)
        return np.delete(identity, slice(n_trend, 1 + self.n_space), axis=1)
