"""Student-t forecasts on a warped scale, seen on y's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skspatial_bayes._inference.corrections.warps import Warp
from skspatial_bayes._inference.distributions import PredictiveDistribution
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.threads import map_chunks

# The exponential of a Student-t has no mean, so integrals stop at a normal score of 6. Evenly
# spaced nodes bear the kink at a warp's floor better than Gauss-Hermite ones.
_SCORES = np.linspace(-6, 6, 49)
_WEIGHTS = special.softmax(-(_SCORES**2) / 2)
_FINE_SCORES = np.linspace(-6, 6, 385)
_CHUNK = 2048
_BISECTIONS = 60


def _student(df: float, scores: Floats) -> Floats:
    """Return the Student-t quantiles that go with normal scores, as a column."""
    return (-np.sign(scores) * special.stdtrit(df, special.ndtr(-np.abs(scores))))[:, np.newaxis]


def expected_value(warp: Warp, z: Floats, noise_sd: Floats) -> Floats:
    """Return the mean of y where the warped value is z plus normal noise."""
    pairs = zip(_SCORES, _WEIGHTS)
    return np.asarray(sum(weight * warp.inverse(z + score * noise_sd) for score, weight in pairs))


class WarpedDistribution(PredictiveDistribution):
    """The distribution of y, given that of its warp.

    With a ``noise_sd`` for each row, ``base`` has no noise, and this is the distribution of y's
    mean over that noise. What lies beyond the warp's ends is gathered on them.
    """

    def __init__(
        self, base: PredictiveDistribution, warp: Warp, noise_sd: Floats | None = None
    ) -> None:
        self._base, self._warp, self._noise_sd = base, warp, noise_sd

    def __len__(self) -> int:
        return len(self._base)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._base.shape

    def __getitem__(self, rows: Any) -> "WarpedDistribution":
        noise_sd = None if self._noise_sd is None else np.atleast_1d(self._noise_sd[rows])
        return WarpedDistribution(self._base[rows], self._warp, noise_sd)

    def __repr__(self) -> str:
        return f"WarpedDistribution(n_rows={len(self)}, power={self._warp.power:g})"

    def _to_y(self, z: Floats) -> Floats:
        if self._noise_sd is None:
            return self._warp.inverse(z)
        return expected_value(self._warp, z, self._noise_sd)

    def _values(self, y: ArrayLike) -> Floats:
        return self._broadcastable(y) + np.zeros(len(self))

    def _to_z(self, y: Floats) -> Floats:
        """Return the largest z that maps to y or less."""
        warp = self._warp
        z = warp(np.clip(y, warp.low, warp.high))
        if self._noise_sd is not None:
            low, high = z - _SCORES[-1] * self._noise_sd, z + _SCORES[-1] * self._noise_sd
            for _ in range(_BISECTIONS):
                z = (low + high) / 2
                is_above = self._to_y(z) > y
                low, high = np.where(is_above, low, z), np.where(is_above, z, high)
        return np.where(y < warp.low, -np.inf, np.where(y >= warp.high, np.inf, z))

    def _by_chunks(self, compute: Callable[["WarpedDistribution", slice], Floats]) -> Floats:
        parts = map_chunks(lambda rows: compute(self[rows], rows), len(self), _CHUNK)
        return np.concatenate(parts, axis=-1)

    def _integral(self, function: Callable[[Floats], Floats]) -> Floats:
        base, total = self._base, np.zeros(len(self))
        for weight, loc, scale, df in zip(base.weights, base.loc, base.scale, base.df):
            values = function(self._to_y(loc + scale * _student(df, _SCORES)))
            total += weight * (_WEIGHTS[:, np.newaxis] * values).sum(axis=0)
        return total

    def mean(self) -> Floats:
        return self._by_chunks(lambda part, _: part._integral(lambda y: y))

    def std(self) -> Floats:
        def variance(part: WarpedDistribution, _: slice) -> Floats:
            mean = part.mean()
            return part._integral(lambda y: (y - mean) ** 2)

        return np.sqrt(self._by_chunks(variance))

    def cdf(self, y: ArrayLike) -> Floats:
        return self._base.cdf(self._to_z(self._values(y)))

    def sf(self, y: ArrayLike) -> Floats:
        return self._base.sf(self._to_z(self._values(y)))

    def logpdf(self, y: ArrayLike) -> Floats:
        """Return the log density at ``y``; at an end, such as 0, the log of its probability."""
        y, warp = self._values(y), self._warp
        z = self._to_z(y)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._noise_sd is None:
                log_slope = warp.log_slope(y)
            else:
                step = 1e-4 * self._base.std()
                log_slope = np.log(2 * step / (self._to_y(z + step) - self._to_y(z - step)))
            return np.select(
                [(y < warp.low) | (y > warp.high), y == warp.low, y == warp.high],
                [-np.inf, np.log(self._base.cdf(z)), np.log(self._base.sf(warp.ends[1]))],
                self._base.logpdf(z) + log_slope,
            )

    def ppf(self, q: ArrayLike) -> Floats:
        return self._to_y(self._base.ppf(q))

    def crps(self, y: ArrayLike) -> Floats:
        values = self._values(y)
        if len(self) == 1:
            return self._crps(values[..., np.newaxis])[..., 0]
        return self._by_chunks(lambda part, rows: part._crps(values[..., rows]))

    def _crps(self, y: Floats) -> Floats:
        """Integrate the squared gap between the cdf and y's own step, over narrow cells."""
        base = self._base
        centre = base.mean()
        width = np.sqrt((base.weights * (base.scale**2 + (base.loc - centre) ** 2)).sum(axis=0))
        z = centre + width * _student(base.df.min(), _FINE_SCORES)
        edges, below = self._to_y(z), base.cdf((z[1:] + z[:-1]) / 2)
        total = np.maximum(edges[0] - y, 0) + np.maximum(y - edges[-1], 0)
        for start, stop, share in zip(edges, edges[1:], below):
            cut = np.clip(y, start, stop)
            total += share**2 * (cut - start) + (1 - share) ** 2 * (stop - cut)
        return total
